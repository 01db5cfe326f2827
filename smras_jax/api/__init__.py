"""The public functions and `Optimizer`: they check their arguments, and hand over the work."""
