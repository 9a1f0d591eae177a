"""Slow, plain versions of the kernels, written to read like the papers' equations."""
