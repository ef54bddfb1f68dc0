"""The models of `jaxlrr.models` that are not LRR of a matrix: robust PCA, its kin, and tensors."""
