"""The fitters, their results, prediction and the bootstrap."""
