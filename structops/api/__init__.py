"""The functions that users call: they check the arguments, and report the answer."""
