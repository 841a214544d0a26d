"""The parts of `simulate`: what a run records, what it returns, and whether to trust it."""
