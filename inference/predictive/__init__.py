"""Posterior draws applied to events."""
