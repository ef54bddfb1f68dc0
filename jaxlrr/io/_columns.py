"""Tell a table's features from its labels and its identifiers."""

import re
from collections.abc import Sequence

from jaxlrr.io import _guesses
from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import is_numeric, is_text_column, whole
from jaxlrr.io._contents import Note
from jaxlrr.io._labels import is_label_name
from jaxlrr.io._text import Row

_INDEX_NAME = re.compile(
    r"(?i:|#|id|idx|index|no\.?|nr\.?|row|sample|file|path|(file ?)?name|unnamed: [\d.]+|level_\d"
    r"|.*[ _.-](id|idx|index|no|name))|.*[a-z](Id|ID)"
)
# A number that is refused for its spelling or its unit, and so is no identifier.
_QUANTITY = re.compile(r"\W{0,2}\d([\d.,'\s]*\d)?([eE][-+]?\d+)?\s?[^\d.]{0,6}")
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
        stems = {j: re.split(r"[ _.=-]|\d", self.names[j])[0] for j in left}  # As in class_a.
        one_hot = _guesses.one_hot(self._of([j for j in left if is_label_name(stems[j])]))
        features = [j for j in left if j not in (*words, *named, *likely, *one_hot)]
        if ignore is None and self.enough:
            features = self._without_identifiers(features)

        found = given
        if not given and labels is not False:
            dummies = _guesses.one_hot(self._of(left)) if self.enough else []
            dummies = dummies if set(features) - set(dummies) else []
            classes = [j for j in words if not (self._is_text_identifier(j) or j in dummies)]
            constant = [j for j in classes if self.enough and len(set(self.cells[j])) == 1]
            classes = [j for j in classes if j not in constant]
            found = self._only(named or classes) or one_hot or self._only(likely)
            if not found and self.enough:
                found = self._guess_labels(features, dummies, constant)
                features = [j for j in features if j not in found]
            elif classes and not named and self.enough:
                self._name_rival(found[0], features)
        for j in likely:
            if j not in (*found, *words, *named, *one_hot):
                if ignore is None and labels is not False:
                    self._say(j, "a grouping", "if it is a feature, pass ignore=()")
                else:
                    features.append(j)
        for j in words:
            if j not in found and set(self.cells[j]) <= {*_guesses.ONE, *_guesses.ZERO}:
                self._say(j, "words, and left out", "if it is a feature, save it as 0 and 1")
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

    def _is_named_as_labels(self, j: int) -> bool:
        if not is_label_name(self.names[j]):
            return False
        numbers = list(filter(is_numeric, self.cells[j]))
        is_coordinate = (
            self.names[j].lower() == "y" and "x" in map(str.lower, self.names) and numbers
        )
        return not is_coordinate and None not in map(whole, numbers)

    def _has_classes(self, j: int) -> bool:
        return self.enough and _guesses.has_classes(self.cells[j])

    def _of(self, columns: list[int]) -> _guesses.Cells:
        return {j: self.cells[j] for j in columns}

    def _without_identifiers(self, features: list[int]) -> list[int]:
        counters, doubtful = _guesses.identifiers(self._of(features))
        for j in counters:
            self._say(j, "an identifier", "if it is a feature, pass ignore=()")
        for j in doubtful:
            self._say(j, "a feature", f"if it is an identifier, pass ignore={self._name(j)!r}")
        return [j for j in features if j not in counters]

    def _name_rival(self, labels: int, features: list[int]) -> None:
        if (j := _guesses.class_column(self._of(features), self.names)) is not None:
            role = f"the labels, and {self._name(j)!r} as a feature"
            self._say(labels, role, f"if that holds the labels, pass labels={self._name(j)!r}")

    def _guess_labels(
        self, features: list[int], one_hot: list[int], constant: list[int]
    ) -> list[int]:
        rest = self._of([j for j in features if j not in one_hot])
        if (j := _guesses.class_column(rest, self.names)) is not None:
            self._say(j, "the labels", "if it is a feature, pass labels=False")
            return [j]
        if one_hot:
            self.note(
                f"columns {self._name(one_hot[0])!r} to {self._name(one_hot[-1])!r} were taken as "
                "one-hot labels: if they are not, pass labels=False"
            )
            return one_hot
        if len(constant) == 1:
            self._say(constant[0], "the labels of one class", "if it is not, pass labels=False")
            return constant
        return []
