"""Read data as researchers store it. HDF5 files need the ``io`` extra."""

from jaxlrr.io._contents import Dataset
from jaxlrr.io._load import load

__all__ = ["Dataset", "load"]
