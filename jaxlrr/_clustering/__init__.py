"""From a solution to labels: embedding, eigenvectors, cut, outliers and the search."""
