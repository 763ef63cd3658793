"""Matrices whose singular value decomposition is known, or quick to find."""
