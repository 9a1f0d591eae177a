"""Simulators. A design is checked when it is made, and knows its own true values."""
