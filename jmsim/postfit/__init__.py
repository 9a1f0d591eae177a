"""What follows from a fit: its results, tests, tables, predictions and plots."""
