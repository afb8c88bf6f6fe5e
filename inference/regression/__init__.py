"""Regression of what each tube holds on a sample sheet."""
