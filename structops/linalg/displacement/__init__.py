"""Matrices of low displacement rank, and elimination on their generators without pivoting."""
