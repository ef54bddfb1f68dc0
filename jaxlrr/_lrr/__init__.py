"""Low-rank representation: its problem, its models, their constraints, and the routes to solve it."""
