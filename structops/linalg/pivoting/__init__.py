"""Elimination with pivoting, on the Cauchy-like transform of a structured matrix."""
