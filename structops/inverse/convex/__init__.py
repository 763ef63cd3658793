"""The solvers for bounds, counts, a fitted background and penalties that are not quadratic."""
