"""From a fitted model to clusters and outliers, and the search for the settings that give them."""
