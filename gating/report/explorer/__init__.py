"""What the report's scripts draw from: a subsample of the events, their axes, and a map of them. All in NumPy."""
