"""The studies of the four papers, and our own."""
