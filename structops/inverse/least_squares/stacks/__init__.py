"""The routes that solve many items at once, each of which has its own kernel."""
