"""One file for each model or method, and the `driver` that runs them all."""
