"""Choose k, the features, ``lam`` and the graph without labels, as docs/defaults.md says."""
