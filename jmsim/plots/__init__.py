"""Plots of a fit. Each returns its matplotlib axes, and leaves showing or saving to the caller."""
