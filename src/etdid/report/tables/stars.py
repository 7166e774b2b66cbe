"""Significance marks. One mark never stands for two kinds of test."""

from collections.abc import Sequence
from dataclasses import dataclass

from etdid.report.exhibit import Exhibit, TidyRow
from etdid.report.style import Style

DAGGER = "†"
_USUAL = (0.05, 0.01, 0.001)


@dataclass(frozen=True)
class Marks:
    """With a "uniform" `basis`, the terms in `alone` are tested on their own, and get daggers."""

    basis: str | None
    levels: tuple[float, ...]
    alone: frozenset[str] = frozenset()

    @classmethod
    def of(cls, style: Style, exhibits: Sequence[Exhibit]) -> "Marks":
        """Stars follow the interval shown. Otherwise they are uniform, if every row's can be."""
        single = [e for e in exhibits if len(e.lines) == 1 or e.by == "twfe"]
        mixed = 0 < len(single) < len(exhibits)
        # The first star is at the fit's own level, so that stars and intervals cannot disagree.
        alpha = round(1 - exhibits[0].level, 12)
        levels = (alpha, *(stricter for stricter in _USUAL if stricter < alpha))[:3]
        basis = style.stars
        if not isinstance(basis, str | bool | None):
            levels, basis = tuple(sorted(set(basis), reverse=True)), "auto"
        if basis == "auto":
            uniform = style.error == "band" or (style.error != "interval" and not single)
            basis = "uniform" if uniform else "pointwise"
        alone = [line.term for e in single for line in e.lines if mixed and basis == "uniform"]
        return cls(None if basis in ("none", None) else str(basis), levels, frozenset(alone))

    def __call__(self, row: TidyRow) -> str:
        """The marks of one estimate."""
        if self.basis is None:
            return ""
        p_value = row.p_uniform if self.basis == "uniform" else row.p_value
        mark = DAGGER if row.term in self.alone else "*"
        return mark * sum(p_value < level for level in self.levels)

    def legend(self) -> list[str]:
        """What the marks mean."""
        if self.basis is None:
            return []
        steps = ", ".join(f"{'*' * i} p < {p:g}" for i, p in enumerate(self.levels, 1))
        if self.basis == "pointwise":
            return [f"{steps}, pointwise."]
        legend = [f"{steps}, uniform over rows."]
        return [*legend, f"{DAGGER} marks the same, pointwise."] if self.alone else legend
