"""Grids of fits. A spec becomes cells, workers fit them, and a folder keeps what they found.

Nothing is imported here, since the command line loads this package when it starts.
"""
