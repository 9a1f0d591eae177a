"""The joint model with shared random effects."""
