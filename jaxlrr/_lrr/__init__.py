"""Low-rank representation: its problem, its models, their constraints, and its routes."""
