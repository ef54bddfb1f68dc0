"""What happens between a caller's arrays and the numerical code.

`checks` casts the arrays or refuses them. A function that is `padded` or `placed` then gets them in
a few standard shapes and on their devices, and knows nothing of either. `loops` runs a sequence of
such functions from Python where it can, and inside the caller's program under ``jit``.
"""

from jaxlrr._boundary.padding import COARSE, padded
from jaxlrr._boundary.sharding import placed

__all__ = ["COARSE", "padded", "placed"]
