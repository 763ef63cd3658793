"""Numerical linear algebra on plain arrays and callables, one method a file."""
