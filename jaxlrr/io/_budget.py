"""The readers' errors, and their limit on memory."""

import math

#: The default bound on the memory that a file may take once read.
MAX_BYTES = 2**31
#: What a table's cell takes as a Python string, beyond its text.
CELL_BYTES = 64


class FileError(Exception):
    """What is wrong with a file. `load` adds its name."""


class TooLarge(FileError):
    """Reading would pass the limit."""


class Budget:
    """The bytes that reading may still take, to be spent before they are allocated."""

    def __init__(self, max_bytes: int, on_disk_from: float = math.inf) -> None:
        self.max_bytes = self.left = max_bytes
        self.on_disk_from = on_disk_from  # A matrix of more bytes may be left in its file.

    def check(self, size: float) -> None:
        """Refuse if ``size`` bytes would not fit in what is left."""
        if size > self.left:
            raise TooLarge(
                f"it would expand past the limit of max_bytes={self.max_bytes:,}: "
                "raise that to read it"
            )

    def spend(self, size: int) -> None:
        """Take ``size`` bytes, or refuse."""
        self.check(size)
        self.left -= size

    def renewed(self) -> "Budget":
        """The whole limit again, for a result that replaces what was read."""
        return Budget(self.max_bytes)
