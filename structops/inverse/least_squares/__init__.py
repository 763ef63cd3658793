"""The routes for linear least squares with a quadratic penalty."""
