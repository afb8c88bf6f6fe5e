"""Markov transitions, for any family and any prior on the weights."""
