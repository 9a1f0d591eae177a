"""Dynamic prediction, for a block of subjects at a time."""
