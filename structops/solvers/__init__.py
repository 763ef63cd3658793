"""Choosing a method by its cost, falling back when it fails, and the methods for square systems."""
