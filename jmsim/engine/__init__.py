"""Numba kernels, quadrature and the optimiser: arrays in, arrays out."""
