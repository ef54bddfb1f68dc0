"""Tell a table's features from its labels and its identifiers."""

import re
from collections.abc import Sequence

from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import MISSING, is_numeric, is_text_column, whole
from jaxlrr.io._contents import Note
from jaxlrr.io._labels import is_label_name
from jaxlrr.io._text import Row

_INDEX_NAME = re.compile(
    r"(?i:|#|id|idx|index|no\.?|nr\.?|row|sample|file|path|(file ?)?name|unnamed: [\d.]+|level_\d"
    r"|.*[ _.-](id|idx|index|no|name))|.*[a-z](Id|ID)"
)
# A number that is refused for its spelling or its unit, and so is no identifier.
_QUANTITY = re.compile(r"\W{0,2}\d([\d.,'\s]*\d)?([eE][-+]?\d+)?\s?[^\d.]{0,6}")
#: How one-hot columns are written.
ONE, ZERO = ("1", "1.0", "True", "TRUE"), ("0", "0.0", "False", "FALSE")
# With fewer rows than this, the values of a column say nothing of its role.
_ENOUGH = 6


def is_index(name: str, cells: list[str]) -> bool:
    """A column that is named as an identifier and only identifies the rows."""
    integral = all(whole(cell) is not None or not is_numeric(cell) for cell in cells)
    return bool(_INDEX_NAME.fullmatch(name)) and len(set(cells)) == len(cells) and integral


class Columns:
    """The columns of a table that are not empty. Spreadsheets pad with such."""

    def __init__(self, names: list[str], rows: list[Row], note: Note, are_samples: bool) -> None:
        self.names, self.rows, self.note = names, rows, note
        every = enumerate(zip(*(row.cells for row in rows), strict=True))
        self.cells = {j: list(cells) for j, cells in every if names[j] or any(cells)}
        self.enough = len(rows) >= _ENOUGH and not are_samples
        self.integral = {
            j: all(whole(cell) is not None or cell.lower() in MISSING for cell in cells)
            for j, cells in self.cells.items()
        }

    def roles(
        self, labels: str | int | bool | None, ignore: Sequence[str | int] | None
    ) -> tuple[list[int], list[int]]:
        """The features, and the labels: no column, one, or several that are one-hot."""
        given = [] if labels is None or isinstance(labels, bool) else [self.index("labels", labels)]
        left = [j for j in self.cells if j not in given]
        ignored = [self.index("ignore", column) for column in ignore or ()]
        left = [j for j in left if j not in ignored and not self._is_named_identifier(j)]
        words = [j for j in left if is_text_column(self.rows, j) or self._is_text_identifier(j)]
        named = [j for j in left if self._is_named_as_labels(j)]
        likely = [j for j in left if is_label_name(self.names[j], True) and self._has_classes(j)]
        one_hot = self._one_hot(left)
        features = [j for j in left if j not in (*words, *named, *likely, *one_hot)]
        if ignore is None and len(features) > 1 and self._is_counter(features):
            self._say(features.pop(0), "an identifier", "if it is a feature, pass ignore=()")

        found = given
        if not given and labels is not False:
            classes = [j for j in words if not self._is_text_identifier(j)]
            found = self._only(named or classes) or one_hot or self._only(likely)
            if not found and (found := self._unlike_the_rest(features)):
                features.remove(found[0])
                self._say(found[0], "the labels", "if it is a feature, pass labels=False")
        for j in likely:
            if j not in (*found, *words, *named, *one_hot):
                if ignore is None and labels is not False:
                    self._say(j, "a grouping", "if it is a feature, pass ignore=()")
                else:
                    features.append(j)
        return sorted(features), found

    def index(self, option: str, chosen: str | int) -> int:
        """A column by its name, or its place from 0."""
        if chosen in self.names:
            return self.names.index(str(chosen))
        place, columns = whole(str(chosen)), list(self.cells)
        if place is None or not -len(columns) <= place < len(columns):
            known = ", ".join(filter(None, self.names)) or f"0 to {len(columns) - 1}"
            raise FileError(f"{option}={chosen!r} is not a column. The columns are: {known}")
        return columns[place]

    def _name(self, j: int) -> str | int:
        return self.names[j] or list(self.cells).index(j)

    def _say(self, j: int, role: str, otherwise: str) -> None:
        self.note(f"column {self._name(j)!r} was taken as {role}: {otherwise}")

    def _only(self, found: list[int]) -> list[int]:
        if len(found) > 1:
            options = list(map(self._name, found))
            raise FileError(
                f"the labels could be any of the columns {', '.join(map(repr, options))}: "
                f"pick one with labels={options[-1]!r}, or pass labels=False"
            )
        return found

    def _is_named_identifier(self, j: int) -> bool:
        is_sure = j == next(iter(self.cells)) and self.names[j].lower() in ("", "id", "index")
        believable = any(self.names) and (is_sure or (self.enough and bool(self.names[j])))
        return believable and is_index(self.names[j], self.cells[j])

    def _is_text_identifier(self, j: int) -> bool:
        """File names, dates and the like, of which no two are the same."""
        cells = self.cells[j]
        if not self.enough or len(set(cells)) < len(cells) or is_label_name(self.names[j]):
            return False
        return 2 * sum(is_numeric(x) or bool(_QUANTITY.fullmatch(x)) for x in cells) < len(cells)

    def _is_counter(self, features: list[int]) -> bool:
        """A first column that counts, or is of distinct whole numbers beside fractions."""
        numbers = {x for x in map(whole, self.cells[features[0]]) if x is not None}
        if not self.enough or len(numbers) < len(self.rows):
            return False
        counts = list(map(whole, self.cells[features[0]])) == list(
            range(min(numbers), min(numbers) + len(numbers))
        )
        others = [j for j in features[1:] if not self._has_classes(j)]
        return counts or (len(others) > 2 and not any(self.integral[j] for j in others))

    def _is_named_as_labels(self, j: int) -> bool:
        if not is_label_name(self.names[j]):
            return False
        numbers = list(filter(is_numeric, self.cells[j]))
        is_coordinate = (
            self.names[j].lower() == "y" and "x" in map(str.lower, self.names) and numbers
        )
        return not is_coordinate and None not in map(whole, numbers)

    def _has_classes(self, j: int) -> bool:
        count = len(set(self.cells[j]))
        return (
            self.enough
            and self.integral[j]
            and all(self.cells[j])
            and 2 <= count <= len(self.rows) / 2
        )

    def _one_hot(self, columns: list[int]) -> list[int]:
        """Columns such as ``class_a`` and ``class_b``, with a single 1 in each row."""
        found = [j for j in columns if is_label_name(re.split(r"[ _.=-]|\d", self.names[j])[0])]
        found = [j for j in found if set(self.cells[j]) <= set(ONE + ZERO)]
        single = all(sum(row.cells[j] in ONE for j in found) == 1 for row in self.rows)
        return found if len(found) > 1 and single else []

    def _unlike_the_rest(self, features: list[int]) -> list[int]:
        """A column of classes that alone is whole, or alone has no name like ``f1`` and ``f2``."""
        stems = {j: self.names[j].rstrip("0123456789x.") for j in features}
        integral = [j for j in features if self.integral[j]]
        for j in (features[-1], features[0], *integral[:1]) if len(features) > 2 else ():
            others = {stems[other] for other in features if other != j}
            if self._has_classes(j) and (
                integral == [j] or (len(others) == 1 and stems[j] not in others)
            ):
                return [j]
        return []
