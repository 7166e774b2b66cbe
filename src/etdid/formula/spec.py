"""The parsed form of a formula.

A `Spec` holds the outcome, a `Treatment` for the et(...) call, and `Covariates` for each of the
two first-step models. All of these are built from `Expression`s, which list the `Name`s they use.

The text as the user typed it is kept for labels and messages, and is left out of comparisons. So
two formulas that differ only in spacing or in the style of their quotes are equal.
"""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Name:
    """A name in an expression, which will turn out to be a column, a function or a constant.

    Attributes
    ----------
    text : str
        The name without backticks. It may hold dots, as `np.log` and `first.treat` do.
    called : bool
        Whether a "(" follows it, so that it must be a function.
    may_be_list : bool
        Whether it stands where a list is allowed: after `keyword=`, or inside `.isin(...)`.
    lag : int
        How many periods earlier the column is read: 2 for the x in `lag(x, 2)`.
    """

    text: str
    called: bool = False
    may_be_list: bool = False
    lag: int = 0


@dataclass(frozen=True)
class Expression:
    """One outcome, treatment, covariate or option value, translated into Python code.

    Attributes
    ----------
    text : str
        What the user wrote, such as "log(wage) > 2".
    code : str
        Python source in which `_i` stands for `names[i]`, such as "_0(_1) > 2". The placeholders
        let a column have any name, valid in Python or not.
    names : tuple of Name
        The distinct names, in order of first use.
    reads_labels : bool
        Whether the expression holds quoted text or makes categories, as `state == "OH"` and
        `C(state)` do. It is then given its columns' labels, not converted to numbers.
    """

    text: str = field(compare=False)
    code: str
    names: tuple[Name, ...]
    reads_labels: bool = False

    @property
    def is_column(self) -> bool:
        """Whether the expression is a single name, lagged or not, with nothing done to it."""
        return self.code == "_0"

    @property
    def is_single_call(self) -> bool:
        """Whether the expression is one function of one name, such as C(year) or log(wage)."""
        return self.code == "_0(_1)"

    @property
    def has_lags(self) -> bool:
        return any(name.lag for name in self.names)

    @property
    def label(self) -> str:
        """The text to show in tables. A single name is shown without its backticks."""
        return self.names[0].text if self.is_column and not self.has_lags else self.text


@dataclass(frozen=True)
class Covariates:
    """The covariates of one model, expanded into terms. The intercept is always implied.

    `Covariates()` is a model with an intercept only.

    Attributes
    ----------
    text : str
        What the user wrote, such as "a * log(b)".
    factors : tuple of Expression
        The distinct expressions from which the terms are built: here `a` and `log(b)`.
    terms : tuple of tuple of int
        For each term, the positions in `factors` of those that it multiplies together: here
        ((0,), (1,), (0, 1)), for the two main effects and their interaction.
    """

    text: str = field(default="", compare=False)
    factors: tuple[Expression, ...] = ()
    terms: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True)
class Treatment:
    """The et(...) call, which names the treatments and the effective-treatment rule.

    Attributes
    ----------
    variables : tuple of Expression
        The arguments that are neither a quoted rule nor an option. They are the treatments,
        except that the last may prove to name the rule, as in `et(d, my_rule)`.
    rule : str or None
        The name of the built-in rule, if one is given in quotes.
    options : tuple of (str, Expression)
        The name and the unevaluated value of each option, sorted by name.
    eligible : Expression or None
        The q of `eligible=q`, which makes the design a triple difference.
    group : Expression or None
        The column in `group=state`, whose own shocks a triple difference cancels.
    """

    text: str = field(compare=False)
    variables: tuple[Expression, ...]
    rule: str | None
    options: tuple[tuple[str, Expression], ...] = ()
    eligible: Expression | None = None
    group: Expression | None = None


@dataclass(frozen=True, repr=False)
class Spec:
    """A parsed formula, made by `parse_formula`, which `atem` accepts in place of the text.

    It is immutable and hashable, and holds no data. `str(spec)` gives the formula's text. Two
    specs are equal if they differ only in spacing or in the style of their quotes.

    The attributes are internal: you may inspect them, but their form can change between versions.

    Attributes
    ----------
    text : str
        The whole formula, without surrounding white space.
    outcome : Expression
        All that stands to the left of the ~.
    treatment : Treatment
        The et(...) call: the treatments, the rule and the rule's options.
    covariates : Covariates
        The covariates of the outcome regression, which follow the first |.
    propensity : Covariates
        The covariates of the propensity model, which follow the second |. Without a second |,
        they are those of the outcome regression.
    outcomes : tuple of Expression
        The separate outcomes if the left side is c(y1, y2, ...), and otherwise empty.
    right_side : str
        The text to the right of the ~.

    Examples
    --------
    >>> import etdid
    >>> spec = etdid.parse_formula('y ~ et(d, "once") | age + log(income) | age')
    >>> print(spec)
    y ~ et(d, "once") | age + log(income) | age
    >>> spec.outcome.text, spec.treatment.rule
    ('y', 'once')
    >>> spec.covariates.text, spec.propensity.text
    ('age + log(income)', 'age')
    >>> spec == etdid.parse_formula("y~et(d,'once')|age+log(income)|age")
    True
    """

    text: str = field(compare=False)
    outcome: Expression
    treatment: Treatment
    covariates: Covariates
    propensity: Covariates
    outcomes: tuple[Expression, ...] = ()
    right_side: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Spec({self.text!r})"


def each_outcome(spec: Spec) -> list[Spec]:
    """Return one formula for each outcome: `c(a, b) ~ et(d)` gives `a ~ et(d)` and `b ~ et(d)`.

    A formula without c(...) comes back unchanged, in a list of one.
    """
    if not spec.outcomes:
        return [spec]
    return [
        replace(spec, text=f"{outcome.text} ~ {spec.right_side}", outcome=outcome, outcomes=())
        for outcome in spec.outcomes
    ]
