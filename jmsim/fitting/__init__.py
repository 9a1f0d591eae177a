"""From checked data to an estimate: an estimator for each kind of model, and the bootstrap."""
