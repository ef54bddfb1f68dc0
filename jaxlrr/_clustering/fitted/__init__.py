"""The fitted model: how samples are preprocessed, what they share, and how they are embedded."""
