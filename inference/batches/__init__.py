"""Bringing the events of one batch onto those of another, before any fit."""
