"""The ways to solve LRR, and the `driver` that picks one by the shape of the data."""
