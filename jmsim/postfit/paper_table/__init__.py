"""A fit's table for a paper: the words for its rows, its numbers, and its formats."""
