"""The rule for every table: each column is a feature, the labels or an identifier, or is left out.

The caller's options decide first, then the schema and the names, and last the values. A guess
from the values is told in a warning, and so is each column that holds numbers and is left out.
"""

import enum
import re
from collections.abc import Sequence

from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import ENOUGH_ROWS, is_numeric, mostly
from jaxlrr.io._columns import Column, Table
from jaxlrr.io._contents import Note
from jaxlrr.io._guesses import class_column, has_classes, identifier_columns, one_hot
from jaxlrr.io._labels import is_identifier_name, is_label_name
from jaxlrr.io._options import Options

# Text that stands for a number: a truth value, a number with its unit or its currency, or a decimal
# number that is no part of a date or a name, as in "1.5 +- 0.2".
_NUMBER_IN_TEXT = re.compile(
    r"(?i:^(true|false)$)|^\d+ \w+$|^[A-Z]{3} \d+$|(?<![\w.:/])\d+\.\d+(?![.\d])"
)


class Role(enum.Enum):
    """What becomes of a column. From `IGNORED` on it is left out, and the value says why."""

    FEATURE = "data"
    LABELS = "labels"
    IDENTIFIER = "identifiers"
    IGNORED = "as asked"
    NOT_NUMBERS = "not stored as plain numbers"
    NAMED = "named like labels"
    GROUPING = "a grouping, which ignore=() keeps"
    ANNOTATION = "an index or an annotation"


class Roles:
    """The role of each column of a table.

    A table that only annotates the samples of another matrix, as AnnData's ``obs`` and a file of
    labels do, has no features. ``identifiers`` are columns that the caller knows as such.
    """

    def __init__(
        self,
        table: Table,
        options: Options,
        note: Note,
        has_features: bool,
        identifiers: Sequence[Column] = (),
    ) -> None:
        self.table, self.note, self.has_features = table, note, has_features
        labels, variable, ignore = options.labels, options.variable, options.ignore
        by_column = options.samples == "columns"
        self.may_guess = len(table.lines) >= ENOUGH_ROWS and not by_column
        self.roles = {column: self._by_name_and_kind(column) for column in table.columns}
        dummies = [x for x in table.columns if is_label_name(re.split(r"[ _.=-]|\d", x.name)[0])]
        self._set(one_hot(dummies), Role.NAMED)  # As in class_a and class_b.
        self._set(identifiers, Role.IDENTIFIER)
        for chosen in ignore or ():
            self._set(self._find("ignore", chosen), Role.IGNORED)
        if by_column and any(map(is_label_name, table.columns[0].values)):
            note("a row that is named like labels was taken as a feature: see labels_file=")
        if not isinstance(labels, bool | None):
            if by_column:
                raise FileError(
                    "with samples='columns' a column cannot be labels: see labels_file="
                )
            self._set(self._find("labels", labels), Role.LABELS)
        if has_features and variable is not None:
            self._set(self.having(Role.FEATURE), Role.IGNORED)
            self._set(self._find("variable", variable), Role.FEATURE)
            self.may_guess = False
        if ignore is None and self.may_guess:
            self._guess_identifiers()
        if labels is not False and not by_column and not self.having(Role.LABELS):
            self._set(self._find_labels(), Role.LABELS)
        if has_features and variable is None and (ignore is not None or labels is False):
            self._set(self.having(Role.GROUPING), Role.FEATURE)
        self._name_what_is_left_out()

    def having(self, *roles: Role) -> list[Column]:
        """The columns with any of these roles, in the table's order."""
        return [column for column, role in self.roles.items() if role in roles]

    @property
    def left_out(self) -> list[Column]:
        """The columns that are not used, though the caller did not ask for that."""
        return self.having(Role.NOT_NUMBERS, Role.NAMED, Role.GROUPING, Role.ANNOTATION)

    def _set(self, columns: Sequence[Column], role: Role) -> None:
        self.roles.update(dict.fromkeys(columns, role))

    def _find(self, option: str, chosen: str | int) -> list[Column]:
        if not (found := self.table.find(chosen)):
            raise FileError(
                f"{option}={chosen!r} is not a column. "
                f"The columns are: {self.table.titles(self.table.columns)}"
            )
        return found

    def _say(self, column: Column, role: str, otherwise: str) -> None:
        self.note(f"column {self.table.title(column)!r} was taken as {role}: {otherwise}")

    def _by_name_and_kind(self, column: Column) -> Role:
        """The role of a column unless an option or a guess changes it."""
        if self._is_named_as_labels(column):
            return Role.NAMED
        is_first, is_long = column is self.table.columns[0], len(column.cells) >= ENOUGH_ROWS
        # A first column with no name, beside others that have one, is pandas' index.
        is_named = is_identifier_name(column.name) and (
            any(x.name for x in self.table.columns) if is_first else is_long and column.name
        )
        is_text = column.kind not in ("numbers", "lists")
        identifies = column.is_index or is_named or (is_long and not _holds_numbers(column))
        if identifies and column.is_distinct and (is_text or column.is_whole):
            return Role.IDENTIFIER
        if is_text:
            return Role.NOT_NUMBERS
        is_group = is_label_name(column.name, True) and self.may_guess and has_classes(column)
        is_key = is_named and column.is_whole and (is_first or column.name.lower().endswith("id"))
        if (is_group or is_key) and not column.is_index:
            return Role.GROUPING
        return Role.FEATURE if self.has_features and not column.is_index else Role.ANNOTATION

    def _is_named_as_labels(self, column: Column) -> bool:
        """Fractions are a response whatever their name, and a ``y`` beside ``x`` a coordinate."""
        if not is_label_name(column.name):
            return False
        x = re.sub(r"\by$", "x", column.name.lower())
        is_coordinate = any(
            other.name.lower() == x and other.kind == "numbers" and other is not column
            for other in self.table.columns
        )
        return column.kind != "numbers" or not (column.has_fractions or is_coordinate)

    def _guess_identifiers(self) -> None:
        likely, possible = identifier_columns(self.having(Role.FEATURE))
        self._set(likely, Role.IDENTIFIER)
        for column in likely:
            self._say(column, "an identifier", "if it is a feature, pass ignore=()")
        for column in possible:
            advice = f"if it is an identifier, pass ignore={self.table.title(column)!r}"
            self._say(column, "a feature", advice)

    def _find_labels(self) -> list[Column]:
        """The column named like labels, or else one of categories, or else a guess from numbers."""
        if named := self.having(Role.NAMED):
            return self._only([x for x in named if is_label_name(x.name)]) or named
        features = self.having(Role.FEATURE) if self.may_guess else []
        dummies = one_hot(self.having(Role.FEATURE, Role.NOT_NUMBERS, Role.ANNOTATION))
        if not self.may_guess or (features and set(features) <= set(dummies)):
            dummies = []
        categories = [x for x in self.having(Role.NOT_NUMBERS) if _has_categories(x)]
        constant = [x for x in categories if self.may_guess and len(x.values) == 1]
        categories = [x for x in categories if x not in constant + dummies]
        numbered = class_column([x for x in features if x not in dummies])

        likely = [x for x in categories if is_label_name(x.name, True)]
        if found := self._only(likely or categories):
            if numbered is not None:
                title = self.table.title(numbered)
                advice = f"if that holds the labels, pass labels={title!r}"
                self._say(found[0], f"the labels, and {title!r} as a feature", advice)
            return found
        groups = [x for x in self.having(Role.GROUPING) if is_label_name(x.name, True)]
        annotations = filter(_may_be_classes, self.having(Role.ANNOTATION))
        if found := self._only(groups or [x for x in annotations if x not in dummies]):
            return found
        if numbered is not None:
            self._say(numbered, "the labels", "if it is a feature, pass labels=False")
            return [numbered]
        if dummies:
            first, *_, last = map(self.table.title, dummies)
            self.note(
                f"columns {first!r} to {last!r} were taken as one-hot labels: "
                "if they are not, pass labels=False"
            )
            return dummies
        if len(constant) == 1:
            self._say(constant[0], "the labels of one class", "if it is not, pass labels=False")
            return constant
        return []

    def _only(self, found: list[Column]) -> list[Column]:
        if len(found) > 1:
            raise FileError(
                f"the labels could be any of the columns {self.table.titles(found)}: "
                f"pick one with labels={self.table.title(found[-1])!r}, or pass labels=False"
            )
        return found

    def _name_what_is_left_out(self) -> None:
        lost = [x for x in self.left_out if any(x.values) and _holds_numbers(x)]
        if named := ", ".join(f"{self.table.title(x)!r} ({self.roles[x].value})" for x in lost):
            self.note(
                f"the numbers in {named} were left out: "
                "if that is right, name those columns in ignore="
            )


def _has_categories(column: Column) -> bool:
    """Whether it holds words that repeat. A mix of words and numbers may be data."""
    are_words = column.kind in ("words", "text") and any(column.values)
    is_mixed = any(map(is_numeric, column.values)) and not column.is_whole
    return are_words and not (column.is_mostly_names or is_mixed)


def _may_be_classes(column: Column) -> bool:
    """Whether an annotation has a few whole numbers. Many are counts, such as of genes."""
    return has_classes(column) and len(column.values) <= 100 and not column.is_index


def _holds_numbers(column: Column) -> bool:
    """Whether leaving it out could lose data: numbers, truth values, or an unknown type."""
    return (
        column.kind in ("numbers", "lists", "other")
        or any(map(is_numeric, column.values))
        or mostly(_NUMBER_IN_TEXT.search, column.cells)
    )
