"""From a solution to clusters and outliers, with the fitted model and the search for settings."""
