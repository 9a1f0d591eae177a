"""The true values of a method's parameters, found from what they mean and not from their names."""
