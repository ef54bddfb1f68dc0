"""Choose k, the features, ``lam`` and the graph without labels. docs/defaults.md gives the rules."""
