"""The base operator with its algebra, then one structure a file."""
