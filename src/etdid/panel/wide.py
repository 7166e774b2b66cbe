"""Recognise a panel with a column for each period, and write the line that makes it long."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence

_YEAR = r"(?:1[5-9]|2[01])[0-9]{2}"
_PERIOD = re.compile(rf"{_YEAR}(?:[-/ ]?[QqMm]?[0-9]{{1,2}}| \[YR[0-9]+\]|-[0-9-]+)?")
_STUB = re.compile(r"(.*?[^\W\d_])([_. ]?)([0-9]{1,4})")
_INDICATORS = ("Indicator Code", "Series Code")  # The World Bank has a row for each.


def reshaping(names: Sequence[Hashable], unit: Hashable | None, time: Hashable | None) -> str:
    """A sentence for an error if these columns look wide, and otherwise nothing."""
    if names and names[-1] == f"column_{len(names)}":  # Each line ends in a delimiter.
        names = names[:-1]
    period = time if isinstance(time, str) else "year"
    line = _melt(names, period) or _wide_to_long(names, unit, period)
    if not line:
        return ""
    return (
        " The panel looks wide, with columns for each period, and must be long. Load it as a "
        f"pandas frame named data, as etdid.read_panel does, and reshape it with:\n    {line}"
    )


def _melt(names: Sequence[Hashable], period: str) -> str:
    ids = [name for name in names if not _PERIOD.fullmatch(str(name).strip())]
    if len(names) - len(ids) < 2 or not ids:
        return ""
    line = f"data = data.melt(id_vars={ids!r}, var_name={period!r}, value_name='value')"
    for indicator in set(_INDICATORS).intersection(ids):
        units = [name for name in ids if not str(name).startswith(("Indicator ", "Series "))]
        line += (
            f".pivot(index={[*units, period]!r}, columns={indicator!r}, values='value')"
            ".reset_index()"
        )
    return line


def _wide_to_long(names: Sequence[Hashable], unit: Hashable | None, period: str) -> str:
    """x1, x2, x3 alone may be covariates. Years, or two stubs with the same numbers, are not."""
    suffixes = defaultdict(list)
    for name in names:
        if found := _STUB.fullmatch(str(name)):
            suffixes[found[1], found[2]].append(found[3])
    repeated = {stub: numbers for stub, numbers in suffixes.items() if len(numbers) > 1}
    stubs = [
        stub
        for stub, numbers in repeated.items()
        if all(re.fullmatch(_YEAR, number) for number in numbers)
        or list(repeated.values()).count(numbers) > 1
    ]
    if not stubs:
        return ""
    separators = {separator for _, separator in stubs}
    stubnames = [stem + separator if len(separators) > 1 else stem for stem, separator in stubs]
    between = f", sep={stubs[0][1]!r}" if len(separators) == 1 and stubs[0][1] else ""
    unit = unit if unit in names else names[0]
    return (
        f"data = pd.wide_to_long(data, {stubnames!r}, i={unit!r}, j={period!r}{between})"
        ".reset_index()"
    )
