"""The forward equations of an event history given the random effects: (D59) of the derivations."""
