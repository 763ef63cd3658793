"""Measured signals and pictures: what is assumed of the instrument that recorded them."""
