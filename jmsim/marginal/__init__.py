"""A population's curves and contrasts, which give a fit's estimates and a design's true values."""
