"""The markers' part of a fit, which the mixed, joint and mixture models share."""
