"""Baselines, associations, marker families, covariances and correlations, each defined once.

The simulator, the fit and prediction all use these definitions. A family's includes its kernel.
"""
