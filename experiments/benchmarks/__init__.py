"""Speed, scale, trust and accuracy at the default settings."""
