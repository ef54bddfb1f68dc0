"""What happens between a caller's arrays and the numerical code.

`checks` casts the arrays or refuses them.
"""

from jaxlrr._boundary.padding import COARSE, padded
from jaxlrr._boundary.sharding import on_input_devices

__all__ = ["COARSE", "on_input_devices", "padded"]
