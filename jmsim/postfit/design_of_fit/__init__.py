"""From a fit to a design that simulates new trials like its data."""
