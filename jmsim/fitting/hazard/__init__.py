"""What the joint model and the Cox models share: from checked data to the engine's hazards."""
