"""Populations and subsets that several independent searches agree on."""
