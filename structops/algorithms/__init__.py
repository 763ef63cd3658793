"""Numerical methods, one a file: arrays and callables in, arrays out."""
