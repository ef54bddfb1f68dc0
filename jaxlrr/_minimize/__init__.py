"""`jaxlrr.minimize`: any convex model, from its objective."""
