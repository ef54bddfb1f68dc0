"""What happens to a caller's arrays before the numerical code sees them.

`checks` casts them or refuses them. A function that is `padded` or `placed` then gets them on their
devices, and knows nothing of either.
"""

from jaxlrr._boundary.padding import COARSE, padded
from jaxlrr._boundary.sharding import placed

__all__ = ["COARSE", "padded", "placed"]
