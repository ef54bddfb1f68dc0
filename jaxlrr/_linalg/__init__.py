"""Linear algebra that is accurate in float32, and safe to differentiate."""
