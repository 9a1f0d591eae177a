"""Simulating and fitting a study's replicates."""
