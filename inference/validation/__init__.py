"""Proofs of a kernel, or of a user's part."""
