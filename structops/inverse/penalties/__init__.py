"""Penalties: a convex function of a linear operator applied to x."""
