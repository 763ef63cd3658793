"""Dask arrays: lazy solutions, chunk by chunk or in overlapping tiles."""
