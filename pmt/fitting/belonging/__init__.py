"""Which rows belong, in any family: leverage clusters, long tails, rare levels, noisier groups."""
