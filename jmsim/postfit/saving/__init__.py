"""A fit as a file. docs/formats.md describes it."""
