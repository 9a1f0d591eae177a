"""The one description of a model, which a fit and a design each give."""
