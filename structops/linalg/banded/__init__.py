"""Banded matrices."""
