"""Parse a covariate part. formulaic expands the operators; the checks here catch what it hides."""

from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from etdid import limits
from etdid.formula.expression import parse_expression
from etdid.formula.spec import Covariates, Expression
from etdid.formula.tokens import Token, Tokens, factor_end, source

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
