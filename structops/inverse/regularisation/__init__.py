"""Choosing the weight of the penalties, `reg`, from the data."""
