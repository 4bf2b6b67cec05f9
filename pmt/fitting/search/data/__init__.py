"""The sample as the solver needs it: standardized, dense or sparse, with memory and shared work."""
