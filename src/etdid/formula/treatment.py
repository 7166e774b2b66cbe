"""Parse the et(...) call."""

import ast
from collections.abc import Iterable
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

from etdid.errors import EtdidError, suggestion
from etdid.formula.expression import parse_expression
from etdid.formula.spec import Expression, Treatment
from etdid.formula.tokens import Token, Tokens, source, split

RULES = ("once", "event", "number", "dose", "current")
_OPTIONS = {"cap": "number", "bins": "dose", "anticipation": None}


def parse_treatment(tokens: Tokens) -> Treatment:
    """Read `et(treatments..., rule, options...)`.

    Without a quoted rule, whether the last bare name is a column or the user's function is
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
            _add_option(argument, options)
        elif rule is not None or options:
            raise argument[0].error("Out of order. Write et(treatments, rule, options).")
        elif len(argument) == 1 and argument[0].kind == "string":
            rule = _rule(argument[0], bool(variables))
        else:
            variables.append(parse_expression(argument))
    _check_parts(tokens, variables, rule or "event", options)
    return Treatment(source(tokens), tuple(variables), rule, **options)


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


def _rule(token: Token, has_treatment: bool) -> str:
    name = token.text[1:-1]
    if not has_treatment:
        raise token.error('The treatment comes first, without quotes: et(d, "event").')
    if name not in RULES:
        raise token.error(
            f"Unknown rule {name!r}.{suggestion(name, RULES)} Use one of "
            f"{', '.join(map(repr, RULES))}, or your own function's name without quotes."
        )
    return name


def _add_option(argument: Tokens, options: dict[str, Expression]) -> None:
    key = argument[0]
    if key.text not in _OPTIONS:
        raise key.error(
            f"et() has no option {key.text!r}.{suggestion(key.text, _OPTIONS)} "
            f"Its options are {', '.join(_OPTIONS)}; to compare, write ==."
        )
    if key.text in options or len(argument) < 3:
        raise key.error(f"Give {key.text} one value, once.")
    options[key.text] = value = parse_expression(argument[2:])
    if not value.names:
        try:
            check_option(key.text, ast.literal_eval(value.code))
        except EtdidError as error:
            raise argument[2].error(str(error)) from None
        except (ValueError, TypeError):
            pass  # Arithmetic: it is checked once it has been evaluated.


def check_option(name: str, value: Any) -> Any:
    """Return an et() option's value in standard form, or refuse it."""
    if name != "bins":
        least = 1 if name == "cap" else 0
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise EtdidError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        return int(value)
    edges = list(value) if isinstance(value, Iterable) else []
    numeric = len(edges) > 1 and all(isinstance(edge, Real) for edge in edges)
    if not numeric or not all(low < high for low, high in pairwise(edges)):
        raise EtdidError(f"bins must be two or more rising edges, like [0, 1, 5], not {value!r}.")
    return tuple(float(edge) for edge in edges)


def _check_parts(
    tokens: Tokens, variables: list[Expression], rule: str, options: dict[str, Expression]
) -> None:
    if not variables:
        raise tokens[0].error('et() needs a treatment, as in et(d, "event").')
    for option in options:
        if _OPTIONS[option] not in (None, rule):
            place = next(token for token in reversed(tokens) if token.text == option)
            raise place.error(f'{option} applies only to the rule "{_OPTIONS[option]}". Remove it.')
    if rule == "dose" and len(variables) > 1:
        raise tokens[0].error(
            '"dose" takes one treatment. Combine them, as in et(d1 + 2*d2, "dose"), '
            "or write your own rule."
        )
