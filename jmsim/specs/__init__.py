"""The keys that describe a model. Nothing here imports numba, so a study is checked at once."""
