"""Losses: how the misfit between a model of the data and the data itself is measured."""
