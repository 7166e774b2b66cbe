"""The parsed form of a formula."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Name:
    """A name in an expression: a column, or a function or constant from the caller."""

    text: str
    called: bool = False
    may_be_list: bool = False
    lag: int = 0


@dataclass(frozen=True)
class Expression:
    """Python code in which `_0`, `_1`, ... stand for `names`, and the text the user wrote."""

    text: str = field(compare=False)
    code: str
    names: tuple[Name, ...]
    reads_labels: bool = False

    @property
    def is_column(self) -> bool:
        """Whether this is a bare name."""
        return self.code == "_0"

    @property
    def has_lags(self) -> bool:
        """Whether it reads an earlier period."""
        return any(name.lag for name in self.names)

    @property
    def label(self) -> str:
        """The text to show, without the backticks of a bare name."""
        return self.names[0].text if self.is_column and not self.has_lags else self.text


@dataclass(frozen=True)
class Covariates:
    """One covariate part: its factors, and each term as the positions of its factors."""

    text: str = field(default="", compare=False)
    factors: tuple[Expression, ...] = ()
    terms: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True)
class Treatment:
    """The et(...) call. `rule` is None unless a built-in rule is named."""

    text: str = field(compare=False)
    variables: tuple[Expression, ...]
    rule: str | None
    options: tuple[tuple[str, Expression], ...] = ()  # sorted by name


@dataclass(frozen=True, repr=False)
class Spec:
    """A parsed formula, made by `parse_formula`. It is immutable and holds no data.

    `str(spec)` gives the formula's text. Its fields are internal.
    """

    text: str = field(compare=False)
    outcome: Expression
    treatment: Treatment
    covariates: Covariates
    propensity: Covariates
    outcomes: tuple[Expression, ...] = ()  # the parts of an `outcome` that is c(...)
    right_side: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Spec({self.text!r})"


def each_outcome(spec: Spec) -> list[Spec]:
    """The same formula for one outcome at a time."""
    return [
        replace(spec, text=f"{outcome.text} ~ {spec.right_side}", outcome=outcome, outcomes=())
        for outcome in spec.outcomes
    ] or [spec]
