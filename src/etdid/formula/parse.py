"""Split a formula into outcome, treatment and covariates.

Parse the et(...) call.

Parse a covariate part. formulaic expands the operators; the checks here catch what it hides.
"""

import ast
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from etdid import limits
from etdid.errors import EtdidError, suggestion
from etdid.formula.expression import parse_expression
from etdid.formula.spec import Covariates, Expression, Spec, Treatment
from etdid.formula.tokens import Token, Tokens, factor_end, source, split, tokenize

DEFAULT_RULE = "event"

Check = Callable[[object], object]  # Returns an option's value in standard form, or refuses it.


class RuleSyntax(Protocol):
    """What the parser must know of a rule."""

    @property
    def accepts(self) -> Mapping[str, Check]:
        """Its options."""

    @property
    def takes_several(self) -> bool:
        """Whether it can read more than one treatment."""


Rules = Mapping[str, RuleSyntax]


def parse_treatment(tokens: Tokens, rules: Rules) -> Treatment:
    """Read `et(treatments..., rule, options...)`.

    Without a quoted rule, whether the last bare name is a column, a rule or the user's function is
    settled later, when the data and the caller's names are known.
    """
    _check_shape(tokens)
    variables: list[Expression] = []
    options: dict[str, Expression] = {}
    rule: str | None = None
    arguments, commas = split(tokens[2:-1], ",", depth=1)
    for argument, before in zip(arguments, [tokens[1], *commas], strict=True):
        if not argument:
            raise before.error('An argument is missing here. Write et(treatment, "event").')
        if len(argument) > 1 and argument[1].text == "=":
            _add_option(argument, options, rules)
        elif rule is not None or options:
            raise argument[0].error("Out of order. Write et(treatments, rule, options).")
        elif len(argument) == 1 and argument[0].kind == "string":
            rule = _rule(argument[0], bool(variables), rules)
        else:
            variables.append(parse_expression(argument))
    if not variables:
        raise tokens[0].error('et() needs a treatment, as in et(d, "event").')
    may_name_a_rule = rule is None and len(variables) > 1 and variables[-1].is_column
    if not may_name_a_rule:
        _check_parts(tokens, variables, rule or DEFAULT_RULE, options, rules)
    return Treatment(source(tokens), tuple(variables), rule, tuple(sorted(options.items())))


def _check_shape(tokens: Tokens) -> None:
    if [token.text for token in tokens[:2]] != ["et", "("]:
        raise tokens[0].error(
            'The treatment goes in et(...), right after the ~, as in y ~ et(d, "event") | x.'
        )
    close = next(i for i in range(2, len(tokens)) if tokens[i].depth == 0)
    if close + 1 < len(tokens):
        raise tokens[close + 1].error(
            "et(...) stands alone and cannot be added to or interacted with anything. "
            "Covariates go after a |, as in y ~ et(d) | x."
        )


def _rule(token: Token, has_treatment: bool, rules: Rules) -> str:
    name = token.text[1:-1]
    if not has_treatment:
        raise token.error('The treatment comes first, without quotes: et(d, "event").')
    if name not in rules:
        raise token.error(
            f"Unknown rule {name!r}.{suggestion(name, rules)} Use one of "
            f"{', '.join(map(repr, rules))}, or your own function's name without quotes."
        )
    return name


def _add_option(argument: Tokens, options: dict[str, Expression], rules: Rules) -> None:
    key = argument[0]
    checks = {name: check for rule in rules.values() for name, check in rule.accepts.items()}
    if key.text not in checks:
        raise key.error(
            f"et() has no option {key.text!r}.{suggestion(key.text, checks)} "
            f"Its options are {', '.join(checks)}; to compare, write ==."
        )
    if key.text in options or len(argument) < 3:
        raise key.error(f"Give {key.text} one value, once.")
    options[key.text] = value = parse_expression(argument[2:])
    if not value.names:
        try:
            checks[key.text](ast.literal_eval(value.code))
        except EtdidError as error:
            raise argument[2].error(str(error)) from None
        except (ValueError, TypeError):
            pass  # Arithmetic: it is checked once it has been evaluated.


def _check_parts(
    tokens: Tokens, variables: list[Expression], rule: str, options: Iterable[str], rules: Rules
) -> None:
    for option in options:
        if option not in rules[rule].accepts:
            place = next(token for token in reversed(tokens) if token.text == option)
            raise place.error(misplaced(option, rules))
    if len(variables) > 1 and not rules[rule].takes_several:
        raise tokens[0].error(takes_one(rule))


def misplaced(option: str, rules: Rules) -> str:
    """The message for an option of another rule."""
    owners = " or ".join(f'"{name}"' for name in rules if option in rules[name].accepts)
    return f"{option} applies only to the rule {owners}. Remove it."


def takes_one(rule: str) -> str:
    """The message for several treatments under a rule that reads one."""
    return (
        f'"{rule}" takes one treatment. Combine them, as in et(d1 + 2*d2, "{rule}"), '
        "or write your own rule."
    )


_OPERATORS = {"+", "-", "*", "/", ":", "^", "**"}
_POWERS = {"^", "**"}
_MOST_PRODUCTS = 100_000
_DEEPEST = 20


def parse_covariates(tokens: Tokens) -> Covariates:
    """Expand `a*b + C(c)` into terms over numbered factors."""
    places: dict[Expression, Token] = {}
    text = " ".join(_skeleton(tokens, places))
    factors = tuple(places)
    try:
        _check_size(DefaultFormulaParser().get_ast(text), tokens[0])
        expanded: Any = Formula(text)
    except (FormulaicError, RecursionError, TypeError):
        raise tokens[0].error("Cannot expand these covariates. Check the operators.") from None
    terms = [
        tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1")
        for term in expanded
    ]
    used = {position for term in terms for position in term}
    for position, factor in enumerate(factors):
        if position not in used:
            raise places[factor].error(
                f"{factor.text} drops out, because - removes a term. "
                "For a difference write I(a - b)."
            )
    return Covariates(source(tokens), factors, tuple(term for term in terms if term))


def _skeleton(tokens: Tokens, places: dict[Expression, Token]) -> list[str]:
    """The part's words with each factor replaced by f0, f1, ..., checked for order."""
    words: list[str] = []
    i, wants_term = 0, True
    while i < len(tokens):
        token, end = tokens[i], factor_end(tokens, i)
        if not wants_term:
            words.append(_operator(tokens, i, words))
            wants_term = token.text != ")"
        elif end > i:
            factor = parse_expression(tokens[i:end], may_lag=True)
            places.setdefault(factor, token)
            word = f"f{list(places).index(factor)}"
            if words[-2:] in ([word, "*"], [word, ":"]):
                raise token.error(f"The product vanishes. Write I({factor.text}**2).")
            words.append(word)
            wants_term = False
        else:
            words.append(_opener_or_number(tokens, i))
            wants_term = token.text == "("
        i = max(end, i + 1)
    if wants_term:
        raise tokens[-1].error(f"A covariate must follow {tokens[-1].text!r}. Add or remove one.")
    return words


def _operator(tokens: Tokens, i: int, words: list[str]) -> str:
    token = tokens[i]
    if token.text in _POWERS and words[-1] != ")":
        base = tokens[i - 1].text if tokens[i - 1].kind in ("name", "quoted") else "x"
        power = tokens[i + 1].text if i + 1 < len(tokens) else "2"
        raise token.error(
            f"In a formula {token.text} makes interactions, so this power would vanish. "
            f"Write I({base}**{power})."
        )
    if token.text in _OPERATORS or token.text == ")":
        return token.text
    if token.kind == "symbol" and token.text not in ("(", ","):
        raise token.error(f"{token.text!r} cannot join covariates. Wrap arithmetic in I(...).")
    raise token.error("An operator is missing here. Join covariates with +.")


def _opener_or_number(tokens: Tokens, i: int) -> str:
    token = tokens[i]
    before = tokens[i - 1].text if i else "+"
    after = tokens[i + 1].text if i + 1 < len(tokens) else "+"
    if token.text == "(" and token.depth < _DEEPEST:
        return "("
    if before in _POWERS and token.text in list("123456789"):
        return token.text
    if token.text == "1" and before == after == "+" and token.depth == 0:
        return "1"
    if token.text == "0" or (before, token.text) == ("-", "1") or (token.text, after) == ("-", "1"):
        raise token.error("Both models need their intercept. Remove this.")
    if token.text == ".":
        raise token.error("'.' would take every column, ids included. Name the covariates.")
    if token.kind == "number":
        raise token.error("A number is not a covariate. Wrap arithmetic in I(...): I(x / 100).")
    raise token.error("A covariate is expected here. Put an unusual column name in `backticks`.")


def _check_size(tree: Any, place: Token) -> None:
    """Bound the expansion before formulaic starts on it: twenty *s make a million terms."""
    order = [tree]
    for node in order:
        order.extend(getattr(node, "args", ()))
    sizes: dict[int, int] = {}
    for node in reversed(order):
        counts = [sizes[id(argument)] for argument in getattr(node, "args", ())]
        sizes[id(node)] = _size(node, counts, place) if counts else 1
        if sizes[id(node)] > _MOST_PRODUCTS:
            raise place.error(
                f"These terms expand past the limit of {limits.COVARIATE_COLUMNS:,} covariate "
                "columns. Use fewer interactions."
            )


def _size(node: Any, counts: list[int], place: Token) -> int:
    symbol, first, last = node.operator.symbol, counts[0], counts[-1]
    if symbol in _POWERS:
        if first == 1:
            raise place.error("A power of one term vanishes in a formula. Write I(x**2).")
        return int(first ** int(getattr(node.args[1], "token", _DEEPEST)))
    return {"*": first + last + first * last, ":": first * last}.get(symbol, sum(counts))


_EXAMPLE = 'y ~ et(d, "event") | x1 + x2'


def parse(text: object, rules: Rules) -> Spec:
    """Read a formula that may name these rules."""
    if not isinstance(text, str) or not text.strip():
        given = repr(text) if isinstance(text, str) else type(text).__name__
        raise EtdidError(f"The formula must be text such as '{_EXAMPLE}', not {given}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise EtdidError(
            f"The formula has {len(text):,} characters and the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Shorten it: C(x) replaces a list of dummies."
        )
    tokens = tokenize(text)
    sides, tildes = split(tokens, "~")
    if len(tildes) != 1:
        place = tildes[1] if tildes else tokens[min(1, len(tokens) - 1)]
        raise place.error(f"A formula needs exactly one ~, as in {_EXAMPLE}.")
    outcomes = _outcomes(sides[0])
    outcome = _outcome(sides[0], tildes[0])
    parts, bars = split(sides[1], "|")
    if len(bars) > 2:
        raise bars[2].error(
            "Too many parts. Write y ~ et(...) | covariates | propensity covariates."
        )
    if not parts[0]:
        raise tildes[0].error(f"The treatment is missing after the ~. Write {_EXAMPLE}.")
    treatment = parse_treatment(parts[0], rules)
    for part, bar in zip(parts[1:], bars, strict=True):
        if not part:
            raise bar.error("Nothing follows this |. Remove it, or write 1 for no covariates.")
    models = [parse_covariates(part) for part in parts[1:]] or [Covariates()]
    right_side = source(sides[1])
    return Spec(text.strip(), outcome, treatment, models[0], models[-1], outcomes, right_side)


def _outcomes(tokens: Tokens) -> tuple[Expression, ...]:
    """The outcomes in c(y1, y2), or none if the left side is not such a list."""
    is_call = [token.text for token in tokens[:2]] == ["c", "("]
    if not is_call or any(token.depth == 0 for token in tokens[2:-1]):
        return ()
    parts, commas = split(tokens[2:-1], ",", 1)
    outcomes: list[Expression] = []
    for part, after in zip(parts, [*commas, tokens[-1]], strict=True):
        if not part:
            raise after.error("An outcome is missing here. Write c(y1, y2) ~ ...")
        outcomes.append(_outcome(part, after))
        if outcomes[-1] in outcomes[:-1]:
            raise part[0].error("This outcome is listed twice. Remove one.")
    return tuple(outcomes)


def _outcome(tokens: Tokens, tilde: Token) -> Expression:
    if not tokens:
        raise tilde.error(f"The outcome is missing before the ~. Write {_EXAMPLE}.")
    end = factor_end(tokens, 0)
    if end < len(tokens):
        raise tokens[end].error(
            f"The outcome must be one column or one call. For arithmetic write "
            f"I({source(tokens)[:60]}); for an unusual name use `backticks`."
        )
    return parse_expression(tokens)
