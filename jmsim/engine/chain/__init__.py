"""The forward equations of an event history given the random effects: (D63) of the derivations."""
