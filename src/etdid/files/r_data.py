"""Find a data frame in R's .rds or .RData, and read its columns.

The objects in one of R's files, as vectors with attributes.

rdata parses the bytes. Nothing is converted until it is asked for, so the functions, models and
tables that a workspace holds beside the panel do no harm.

Turn a column of an R data frame into a pandas column, according to its class.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, Guess, require
from etdid.files.content import WINDOWS_1252, Content, choose_member
from etdid.files.labelled import labelled_columns
from etdid.files.reader import FileTable, Reader, ReadOptions, Wanted

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3  # The flags with which R marks a string's encoding.
_NA_PAYLOAD = 1954  # The low bits that tell R's NA from other NaNs.
_NUMERIC = ("LGL", "INT", "REAL")
_UNKNOWN_OBJECT = (NotImplementedError, AssertionError, LookupError, RecursionError, ValueError)


@dataclass
class Decoder:
    """Decodes strings by their own mark, the user's encoding, or that of the R that saved them."""

    given: str | None
    native: str | None
    notes: list[str] = field(default_factory=list)

    def __call__(self, string: Any) -> str | None:
        if string is None or isinstance(string, str):
            return string
        raw: bytes | None = string.value
        if raw is None or raw.isascii():
            return None if raw is None else raw.decode()
        if string.info.gp & _LATIN_1:
            return raw.decode("latin-1").translate(WINDOWS_1252)
        if self.given and not string.info.gp & _UTF_8:
            try:
                return raw.decode(self.given)
            except (UnicodeError, LookupError) as error:
                raise EtdidError(
                    f"Cannot decode its text as {self.given} ({error}). Pass the right encoding=."
                ) from None
        for encoding in ("utf-8", self.native or "utf-8"):
            with suppress(UnicodeError, LookupError):
                return raw.decode(encoding)
        text = raw.decode("latin-1").translate(WINDOWS_1252)
        self.notes = self.notes or [
            f"Text that is not UTF-8 was read as Windows-1252, giving {text!r}. "
            "If that looks wrong, pass encoding=."
        ]
        return text


class RObject:
    """One object. `kind` is its type of storage, such as REAL, STR or VEC, which is R's list."""

    def __init__(self, node: Any, decoder: Decoder) -> None:
        while node.info.type.name == "REF":
            node = node.referenced_object
        self.node, self.decoder = node, decoder
        self.kind: str = node.info.type.name

    def __len__(self) -> int:
        return len(self.node.value) if self.is_numeric or self.kind in ("CPLX", "STR", "VEC") else 0

    @property
    def is_numeric(self) -> bool:
        """Whether it is stored as doubles, integers or truth values."""
        return self.kind in _NUMERIC

    @property
    def is_frame(self) -> bool:
        """Whether it is a data frame of any kind, such as a tibble or a data.table."""
        return self.kind == "VEC" and "data.frame" in self.classes

    @cached_property
    def attributes(self) -> dict[str, "RObject"]:
        """By name."""
        stored = self.node.attributes
        return {} if stored is None else RObject(stored, self.decoder).members()

    @property
    def classes(self) -> list[str | None]:
        """The most specific comes first."""
        return self.words("class")

    @property
    def elements(self) -> list["RObject"]:
        """Those of a list."""
        return [RObject(node, self.decoder) for node in self.node.value]

    def members(self) -> dict[str, "RObject"]:
        """The named elements of a list, a workspace or a set of attributes."""
        if self.kind == "VEC":
            pairs = zip(self.words("names"), self.elements, strict=False)
            return {name: element for name, element in pairs if name}
        found, link = {}, self
        while link.kind == "LIST":
            first, rest = (RObject(node, self.decoder) for node in link.node.value)
            if link.node.tag is not None:
                found[str(self.decoder(RObject(link.node.tag, self.decoder).node.value))] = first
            link = rest
        return found

    def words(self, attribute: str) -> list[str | None]:
        """An attribute that is text, or nothing."""
        found = self.attributes.get(attribute)
        return found.as_list() if found is not None and found.kind == "STR" else []

    def numbers(self) -> Array:
        """As floats. R's NA, a signalling NaN that NumPy warns of, becomes a quiet one."""
        stored = self.node.value
        values = np.array(np.ma.getdata(stored), dtype=float)
        values[np.ma.getmaskarray(stored) | np.isnan(values)] = np.nan
        return values

    def as_list(self) -> list[Any]:
        """As Python values, with None for an NA that is not a double."""
        if self.kind == "STR":
            return list(map(self.decoder, self.node.value))
        if self.kind == "VEC":
            return [element.as_list() for element in self.elements]
        return list(self.node.value.tolist()) if len(self) else []

    def matrix_columns(self) -> list[tuple[str, "RObject"]]:
        """Each column of a matrix after its name or number, or nothing if this is no matrix."""
        shape = self.attributes["dim"].as_list() if "dim" in self.attributes else []
        if len(shape) != 2 or not len(self):
            return []
        rows, width = map(int, shape)
        names = self.attributes["dimnames"].as_list()[1] if "dimnames" in self.attributes else []
        columns = []
        for j in range(width):
            node = replace(self.node, value=self.node.value[j * rows : (j + 1) * rows])
            columns.append(((names and names[j]) or str(j + 1), RObject(node, self.decoder)))
        return columns


def read_objects(content: Content, encoding: str | None) -> dict[str, RObject]:
    """A workspace's objects, the elements of a saved list, or one saved frame, by name."""
    parser = require("rdata", "io", "Reading R's files").parser
    compact = dict(parser.DEFAULT_ALTREP_MAP)
    compact[b"wrap_list"] = compact[b"wrap_real"]

    def deferred_text(state: Any) -> tuple[Any, list[str | None]]:
        """R saves as.character(numbers) as the numbers, with its option scipen."""
        numbers, penalty = state.value
        info = replace(numbers.info, type=parser.RObjectType.STR, attributes=False)
        return info, _as_character(numbers.value, int(penalty.value[0]))

    compact[b"deferred_string"] = deferred_text
    data = content.whole()
    try:
        with warnings.catch_warnings(action="ignore"):  # It doubts the extension.
            parsed = parser.parse_data(data, altrep_constructor_dict=compact)
    except _UNKNOWN_OBJECT:
        parsed = _parse_past_unknown_objects(data, compact)
    top = RObject(parsed.object, Decoder(encoding, parsed.extra.encoding))
    return {content.name: top} if top.is_frame else top.members()


def _parse_past_unknown_objects(data: bytes, compact: Any) -> Any:
    from etdid.files.r_workspace import parse_workspace

    try:
        return parse_workspace(data, compact)
    except _UNKNOWN_OBJECT as error:
        raise EtdidError(
            f"Cannot read it as R's data ({error}). Check that it is complete. If R can load it, "
            "save just the panel's columns, as in saveRDS(panel[columns], file)."
        ) from error


def _as_character(stored: Array, penalty: int) -> list[str | None]:
    """Numbers as R writes them. NA stays missing."""
    values = np.array(np.ma.getdata(stored), dtype=float)
    bits = values.view(np.int64)
    is_na = np.ma.getmaskarray(stored) | (np.isnan(values) & (bits & 0xFFFFFFFF == _NA_PAYLOAD))
    distinct, codes = np.unique(bits, return_inverse=True)
    is_double = stored.dtype.kind == "f"
    texts = [
        _numeral(value, penalty) if is_double else f"{value:.0f}"
        for value in distinct.view(float).tolist()
    ]
    return [None if missing else texts[code] for code, missing in zip(codes, is_na, strict=True)]


def _numeral(value: float, penalty: int) -> str:
    """To 15 digits, in the shorter of fixed and scientific notation."""
    if not np.isfinite(value):
        return "NaN" if np.isnan(value) else "Inf" if value > 0 else "-Inf"
    rounded = float(f"{value:.15g}") + 0.0
    scientific = np.format_float_scientific(rounded, trim="-")
    fixed = (
        f"{value + 0.0:.0f}"
        if value.is_integer()
        else np.format_float_positional(rounded, trim="-")
    )
    return scientific if len(fixed) > len(scientific) + penalty else fixed


_NULLABLE = {"LGL": "boolean", "INT": "Int32"}


class UnreadableColumn(EtdidError):
    """The stored values are not the column's values, and its class is not one that is known."""


def as_column(name: str, stored: RObject, rows: int) -> pd.Series:
    """One value for each row, in the stored order. A class such as ts or AsIs changes nothing."""
    build = next((_CLASSES[kind] for kind in stored.classes if kind in _CLASSES), _plain)
    values = build(stored)
    if values is None or len(values) != rows:
        raise UnreadableColumn(
            f"The column {name!r} is an R {(stored.classes or ['object'])[0]}, and not one plain "
            "value a row. In R, convert it to numbers, text or dates, and save the frame again."
        )
    column = pd.Series(values, name=name)
    return _without_declared_missing(column, stored)


def value_labels(stored: RObject) -> dict[float, str]:
    """The labels that haven or foreign kept from a Stata, SPSS or SAS file, by code."""
    labels = stored.attributes.get("labels", stored.attributes.get("value.labels"))
    if labels is None or not labels.is_numeric:
        return {}
    pairs = zip(labels.numbers().tolist(), labels.words("names"), strict=False)
    return {code: text for code, text in pairs if text and not np.isnan(code)}


def variable_label(stored: RObject) -> str | None:
    """The description that haven or Hmisc kept."""
    return next(iter(stored.words("label")), None)


def _without_declared_missing(column: pd.Series, stored: RObject) -> pd.Series:
    """haven keeps the values that SPSS declares missing, and lists them in two attributes."""
    if "na_values" in stored.attributes:
        column = column.mask(column.isin(stored.attributes["na_values"].as_list()))
    if "na_range" in stored.attributes:
        inside = column.between(*stored.attributes["na_range"].as_list())
        column = column.mask(inside.to_numpy(dtype=bool, na_value=False))
    return column


def _plain(stored: RObject) -> Any:
    if stored.kind == "REAL":
        return stored.numbers()
    if stored.kind in _NULLABLE:
        return pd.array(stored.numbers(), dtype=_NULLABLE[stored.kind])
    if stored.kind == "STR":
        return pd.array(stored.as_list(), dtype="string")
    if stored.kind == "VEC":
        return np.fromiter(stored.as_list(), dtype=object, count=len(stored))
    return stored.node.value if stored.kind == "CPLX" else None


def _factor(stored: RObject) -> pd.Categorical:
    """The level that addNA() makes is a category, as it is in R's models."""
    levels = ["<NA>" if level is None else level for level in stored.words("levels")]
    merged, categories = pd.factorize(pd.Index(levels))
    codes = np.append(-1, merged)[np.nan_to_num(stored.numbers()).astype(int)]
    return pd.Categorical.from_codes(codes, categories, ordered="ordered" in stored.classes)


def _finite(stored: RObject) -> Array:
    """An infinite date, as min() gives a unit that is never treated, is missing."""
    values = stored.numbers()
    return np.where(np.isinf(values), np.nan, values)


def _dates(days: RObject) -> Array:
    return np.asarray(np.floor(_finite(days)).astype("M8[D]").astype("M8[s]"))


def _moments(seconds: RObject) -> pd.DatetimeIndex:
    moments = pd.DatetimeIndex(np.round(_finite(seconds) * 1000).astype("M8[ms]"), tz="UTC")
    return moments.tz_convert(next(iter(seconds.words("tzone")), None) or "UTC")


def _clock_times(stored: RObject) -> Array:
    """POSIXlt is a list of the calendar's and the clock's fields, which give the local time."""
    fields = {name: part for name, part in stored.members().items() if part.is_numeric}
    size = max(map(len, fields.values()))
    year, month, day, hour, minute, second = (
        np.resize(_finite(fields[name]), size)
        for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    months = ((year - 70) * 12 + month).astype("M8[M]")  # Years count from 1900.
    seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
    return np.asarray(months + np.round(seconds * 1000).astype("m8[ms]"))


def _parts_of_years(frequency: str, per_year: int) -> Callable[[RObject], pd.Series]:
    """zoo stores a month or a quarter as a year and a fraction."""

    def periods(years: RObject) -> pd.Series:
        count = np.round((_finite(years) - 1970) * per_year)
        found = pd.PeriodIndex.from_ordinals(np.nan_to_num(count).astype(np.int64), freq=frequency)
        return pd.Series(found).mask(np.isnan(count))

    return periods


def _long_integers(bits: RObject) -> pd.arrays.IntegerArray:
    """The package bit64, which data.table uses for long ids, keeps them in a double's bits."""
    values = np.ascontiguousarray(bits.node.value, dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


_CLASSES: dict[str | None, Callable[[RObject], Any]] = {
    "factor": _factor,
    **dict.fromkeys(("Date", "yearweek", "yearmonth", "yearquarter"), _dates),  # with tsibble's
    "POSIXct": _moments,
    "POSIXlt": _clock_times,
    "yearmon": _parts_of_years("M", 12),
    "yearqtr": _parts_of_years("Q", 4),
    "integer64": _long_integers,
    # lubridate's periods store only their seconds as values, and a record stores its fields.
    **dict.fromkeys(("Period", "vctrs_rcrd"), lambda stored: None),
}


class RFile(Reader):
    """The whole file is parsed, and only the wanted columns of one frame are converted."""

    def __init__(self, content: Content, options: ReadOptions) -> None:
        self.content, self.options = content, options
        objects = read_objects(content, options.encoding)
        frames = {name: found for name, found in objects.items() if found.is_frame}
        if not frames:
            raise EtdidError("It holds no data frame. Save one, as in saveRDS(panel, file).")
        self.frame = frames[choose_member(list(frames), options.member, "data frame")]
        self.columns = list(_columns(self.frame))
        self.names = tuple(name for name, _ in self.columns)

    def read(self, wanted: Wanted) -> FileTable:
        columns, descriptions, left_out, rows = [], {}, [], _count_rows(self.frame)
        for name, stored in self.columns:
            if wanted is not None and name not in wanted:
                continue
            try:
                columns.append((as_column(name, stored, rows), value_labels(stored)))
            except UnreadableColumn as error:
                if wanted is not None:
                    raise
                left_out.append(Guess(f"{name} is left out.", str(error)))
            descriptions[name] = variable_label(stored)
        table = labelled_columns(columns, descriptions, self.options)
        notes = (*self.content.notes, *self.frame.decoder.notes)
        return replace(table, notes=notes, guesses=(*left_out, *table.guesses))


def _columns(frame: RObject) -> Iterator[tuple[str, RObject]]:
    """The columns by position, as names may repeat. A matrix m gives m.1, m.2 and so on."""
    names = frame.words("names")
    for position, column in enumerate(frame.elements):
        name = (names[position] if names else None) or f"column_{position + 1}"
        parts = list(_columns(column)) if column.is_frame else column.matrix_columns()
        if len(parts) == 1 and not column.is_frame:  # as scale() returns
            yield name, parts[0][1]
        elif parts:
            yield from ((f"{name}.{part}", values) for part, values in parts)
        else:
            yield name, column


def _count_rows(frame: RObject) -> int:
    """R stores the row names 1 to n as the pair NA, -n."""
    names = frame.attributes.get("row.names")
    if names is None:
        return len(frame.elements[0]) if len(frame) else 0
    if names.kind == "INT" and len(names) == 2 and names.as_list()[0] is None:
        return abs(int(names.numbers()[1]))
    return len(names)
