"""What a table's cell holds: a number in either decimal convention, a list, a word, or nothing."""

import math
import re
from collections.abc import Callable, Sequence

NUMBER = re.compile(r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?$)", re.IGNORECASE)
#: A spreadsheet's error value in any language, such as ``#DIV/0!``, ``#WERT!`` or ``#N/A``.
ERROR = r"#(?:[¡¿]?[^\W\da-z][^\Wa-z]*(?:/0)?[!?]|N/[AD]\b|NV\b)|Err:\d+"
#: Stands for a workbook's formula that has no saved value.
UNSAVED_FORMULA = "#FORMULA!"
_MISSING = re.compile(rf"(?i:|n/?a|<na>|#n/a|-?nan|null|none|\\n|[?.]|--?|#{{3,}})|{ERROR}")
# As Python, NumPy, PyTorch, JSON and PostgreSQL print one. A single number in round brackets is
# an accountant's negative.
_LIST = re.compile(r"(\w+\()?(\[|\{|\((?=.*, ))[\s\[]*([-+.\d\]]|nan|None|null|inf|np\.|array\()")
_AROUND_ITEMS = re.compile(r"[\w.]+\(|\w+=(\(.*?\)|[^,)]*)|[][(){},;]")
#: With fewer rows than this, the values of a column say nothing of its role.
ENOUGH_ROWS = 6


def is_numeric(cell: str) -> bool:
    """Whether the cell is a number, which may be infinite."""
    return bool(NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, a spelling of null, or a spreadsheet's error."""
    return bool(_MISSING.fullmatch(cell))


def is_list(cell: str) -> bool:
    """Whether the cell begins like a printed list of numbers."""
    return bool(_LIST.match(cell))


def is_word(cell: str) -> bool:
    """Whether the cell is text. A number with a unit, or a list of numbers, is not."""
    return not NUMBER.match(cell) and any(map(str.isalpha, cell)) and not is_list(cell)


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Whether more than half of the cells that are not missing pass ``test``."""
    passed = [bool(test(cell)) for cell in cells if not is_missing(cell)]
    return 2 * sum(passed) > len(passed)


def items(cell: str) -> list[str]:
    """The items of a printed list. Nested lists are flattened."""
    return _AROUND_ITEMS.sub(" ", cell).split()


def value(cell: str) -> float:
    """The number in a cell, with either decimal mark, or NaN."""
    return float(cell.replace(",", ".").replace("\u2212", "-")) if is_numeric(cell) else math.nan


def whole(cell: str) -> int | None:
    """The whole number in a cell, if it has one. Long identifiers keep all their digits."""
    if re.fullmatch(r"\d{1,40}", cell):
        return int(cell)
    return int(x) if (x := value(cell)).is_integer() and abs(x) < 2**53 else None
