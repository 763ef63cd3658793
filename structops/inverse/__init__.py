"""Inverse problems: stating one, choosing its regularisation, and solving it."""
