"""One file for each model or method, and the frame that runs them all."""
