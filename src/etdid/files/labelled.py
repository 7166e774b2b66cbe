"""Numbers with value labels, as Stata and SPSS store them."""

import re
from collections.abc import Hashable, Mapping

import pandas as pd

from etdid.errors import Guess, listing, show
from etdid.files.options import ReadOptions
from etdid.files.table import Table, side_by_side

_NO_ANSWER = re.compile(
    r"refus|do(n.?t| not|es not) know|no (answer|response)|non.?response|missing|unknown|"
    r"not (applicable|asked|ascertained|available|in universe|reported|stated)|inapplicable|"
    r"valid skip|weiß nicht|keine angabe|ne sait pas|no sabe|\b(n/a|dk|niu|nsp)\b",
    re.IGNORECASE,
)


class Label(str):
    """A category's text, which carries its number through merges, filters and copies."""

    code: float


def _label(text: str, code: float) -> Label:
    label = Label(text)
    label.code = float(code)
    return label


def labelled_table(
    frame: pd.DataFrame,
    value_labels: Mapping[Hashable, Mapping[float, str]],
    descriptions: Mapping[str, str | None],
    options: ReadOptions,
) -> Table:
    """Columns whose every value has a label become categories. The others stay numbers."""
    columns, guesses = [], []
    for name, column in frame.items():
        labels = value_labels.get(name, {}) if column.dtype.kind in "iuf" else {}
        column = options.blanked(column)
        if marked := [code for code, text in labels.items() if text in options.marks(name)]:
            column = column.mask(column.isin(marked))
        codes = pd.Index(column.dropna().unique() if labels else []).sort_values()
        used = {code: labels[code] for code in codes[codes.isin(list(labels))].tolist()}
        if used and len(set(used.values())) == len(codes):
            categories = pd.Index([_label(text, code) for code, text in used.items()], dtype=object)
            values = pd.Categorical.from_codes(codes.get_indexer(column), categories)
            column = pd.Series(values, index=column.index, name=name)
        elif not options.is_categorical(name):
            unlabelled = codes[~codes.isin(list(used))]
            if guess := non_answers(name, used, len(unlabelled) > 0 and unlabelled.min() >= 0):
                guesses.append(guess)
        columns.append(column)
    described = {name: text for name, text in descriptions.items() if text}
    return Table(side_by_side(columns), guesses=tuple(guesses), descriptions=described)


def non_answers(
    name: Hashable, labels: Mapping[float, str], otherwise_positive: bool = False
) -> Guess | None:
    """The doubt about codes such as -9 for "Refused", in a column that is read as numbers."""
    found = {
        code: text
        for code, text in labels.items()
        if _NO_ANSWER.search(text) or (otherwise_positive and code < 0)
    }
    if not found:
        return None
    shown = listing((f"{show(code)} ({text!r})" for code, text in found.items()), 3)
    marks = ", ".join(map(show, found))
    return Guess(
        f"In {name}, the labelled {shown} is read as a number."
        if len(found) == 1
        else f"In {name}, the labelled {shown} are read as numbers.",
        f"To make that missing, give read_panel na_values={{{name!r}: [{marks}]}} "
        "(or use --na-values).",
    )
