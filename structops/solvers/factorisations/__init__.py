"""The factorisations of a square matrix, and solves that are checked with them."""
