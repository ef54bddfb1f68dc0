"""Read data as researchers store it. A format that needs an extra says which."""

from jaxlrr.io._contents import Dataset
from jaxlrr.io._load import load

__all__ = ["Dataset", "load"]
