"""Numbers with value labels, as Stata, SPSS and R's haven store them."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping

import pandas as pd

from etdid.errors import Guess, listing, show
from etdid.files.reader import LABELLED_CODES, FileTable, ReadOptions, side_by_side

_NO_ANSWER = re.compile(
    r"refus|(do|does|did) ?n.?t (know|apply|answer|respond)|no (answer|response|data|information)|"
    r"non.?response|missing|unknown|inap(p|\b)|non.?applicable|(valid|legitimate|logical) skip|"
    r"not (appl|answered|asked|ascertained|available|determined|in (the )?(universe|sample)|"
    r"interviewed|known|recorded|reported|specified|stated|sure)|out of (universe|scope)|"
    r"(can.?t|can ?not) (choose|say)|(prefer not|declined?) to|suppressed|withheld|illegible|"
    r"wei(ß|ss) nicht|keine angabe|nicht zutreffend|verweigert|ne sait pas|sans objet|"
    r"non concerné|n(o|ão) (sabe|contesta|responde|(se )?aplica)|"
    r"\b(n/a|d/?k|niu|nsp|dkna)\b|\b(n\. ?i\. ?u|n\. ?a|d\. ?k)\b|"
    # These are words or parts of names too, so they must be the whole label.
    r"^[\W\d]*(na|nap|iap|skip(ped)?|blank|declined)\W*$",
    re.IGNORECASE,
)
_NINES = re.compile(r"9+[6-9](\.9+)?")  # as surveys code 99, 9998 or 999.9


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
) -> FileTable:
    """A frame's columns, each read with its labels."""
    columns = [(column, value_labels.get(name, {})) for name, column in frame.items()]
    return labelled_columns(columns, descriptions, options)


def labelled_columns(
    labelled: Iterable[tuple[pd.Series, Mapping[float, str]]],
    descriptions: Mapping[str, str | None],
    options: ReadOptions,
) -> FileTable:
    """Columns whose every value has its own label become categories. The others stay numbers."""
    columns, guesses, doubtful = [], [], {}
    for column, labels in labelled:
        name, labels = column.name, labels if column.dtype.kind in "iuf" else {}
        column = options.blanked(column)
        if marked := [code for code, text in labels.items() if text in options.marks(name)]:
            column = column.mask(column.isin(marked))
        codes = pd.Index(column.dropna().unique() if labels else []).sort_values()
        used = {code: labels[code] for code in codes[codes.isin(list(labels))].tolist()}
        if used and len(set(used.values())) == len(codes):
            categories = pd.Index([_label(text, code) for code, text in used.items()], dtype=object)
            values = pd.Categorical.from_codes(codes.get_indexer(column), categories)
            column = pd.Series(values, index=column.index, name=name)
        elif used and not options.is_categorical(name):
            unlabelled = codes[~codes.isin(list(used))]
            span = (unlabelled.min(), unlabelled.max()) if len(unlabelled) else None
            if guess := non_answers(name, used, span):
                guesses.append(guess)
            answers = [code for code, text in used.items() if not _is_no_answer(code, text, span)]
            if could_be_categories([*answers, *unlabelled], answers):
                doubtful[name] = list(map(float, answers))
        columns.append(column)
    frame = side_by_side(columns)
    if doubtful:
        frame.attrs[LABELLED_CODES] = doubtful
    described = {name: text for name, text in descriptions.items() if text}
    return FileTable(frame, guesses=tuple(guesses), descriptions=described)


def could_be_categories(values: Collection[float], labelled: Collection[float]) -> bool:
    """Whether half of the distinct values have labels. Two values are a dummy either way."""
    return 2 < len(values) <= 2 * len(set(labelled).intersection(values))


def _is_no_answer(code: float, text: str, span: tuple[float, float] | None) -> bool:
    """By its label, or because it is a code such as -9 or 999 that lies outside the amounts."""
    if _NO_ANSWER.search(text):
        return True
    if span is None:
        return False
    is_nines = bool(_NINES.fullmatch(f"{abs(code):.15g}")) and not re.search("[0-9]", text)
    return bool(code < 0 <= span[0] or (is_nines and not span[0] <= code <= span[1]))


def non_answers(
    name: Hashable, labels: Mapping[float, str], span: tuple[float, float] | None = None
) -> Guess | None:
    """The doubt about codes such as -9 for "Refused", in a column that is read as numbers.

    `span` gives the least and the greatest of the values that have no label.
    """
    found = {code: text for code, text in labels.items() if _is_no_answer(code, text, span)}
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
