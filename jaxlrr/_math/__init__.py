"""Linear algebra, norms and the use of JAX transformations. Nothing here knows about LRR."""
