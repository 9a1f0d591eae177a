"""How well risks predict: their scores, and their validation."""
