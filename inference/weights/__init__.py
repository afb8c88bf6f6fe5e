"""The engine's second axis: priors on the weights."""
