"""Read linear restrictions R b = q on a table's estimates b, from text or from numbers.

Text holds equations in the names of the table's terms, as in "time(1981) = 2 * time(1982) + 1". The
names are replaced by plain identifiers, Python's parser reads each side, and the syntax tree is
turned into coefficients. No text is ever executed.

An expression is held as a *linear form*: an array with the coefficient of each term, and then the
constant. For the terms a and b, the form of 2 * a - b + 3 is [2, -1, 3].

The helpers raise ValueError, and the like, for whatever they cannot read. `read_restrictions` turns
all of those into one message that shows what it accepts.
"""

import ast
import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, listing

# In the text that is parsed, the term in position 3 is called _term3.
_PLACEHOLDER = "_term"


def read_restrictions(restrictions: Any, value: Any, terms: Sequence[str]) -> tuple[Array, Array]:
    """Return the (restrictions, terms) matrix R and the (restrictions,) values q of R b = q.

    `restrictions` is one of:

    - equations in the `terms`, as a list of strings or as one string with commas between them;
    - a mapping from a term to its weight, or to its weight in each restriction;
    - R itself, or one row of it.

    `value` gives q for the last two, and None means zero. For the terms a and b, the text
    "a = 2 * b + 1" gives R = [[1, -2]] and q = [1].
    """
    if isinstance(restrictions, list | tuple) and all(isinstance(r, str) for r in restrictions):
        restrictions = ", ".join(restrictions)
    if isinstance(restrictions, str) and value is not None:
        raise EtdidError('value= goes with a matrix. In text, write it in: "... = 0.1".')
    try:
        return _matrix_and_values(restrictions, value, terms)
    except (ValueError, TypeError, SyntaxError, RecursionError, OverflowError):
        raise EtdidError(
            f"Cannot read the restrictions. Write linear equations in the terms, as in "
            f'"{terms[0]} = 0", or pass a matrix with one column for each of the {len(terms)} '
            f"terms. The terms are {listing(terms, 6, '; ')}."
        ) from None


def _matrix_and_values(restrictions: Any, value: Any, terms: Sequence[str]) -> tuple[Array, Array]:
    if isinstance(restrictions, str):
        forms = _read_equations(restrictions, terms)
        weights, value = forms[:, :-1], -forms[:, -1]
    elif hasattr(restrictions, "keys"):  # A dict, a Series or a DataFrame.
        weights = _weights_in_order(restrictions, terms)
    else:
        weights = restrictions
    matrix = np.atleast_2d(np.asarray(weights, dtype=float))
    values = np.broadcast_to(np.asarray(0.0 if value is None else value, dtype=float), len(matrix))
    if not matrix.size or matrix.shape[1:] != (len(terms),):
        raise ValueError("there is not one column for each term")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError("a number is not finite")
    return matrix, values


def _weights_in_order(weights_by_term: Any, terms: Sequence[str]) -> Array:
    """Return the matrix R for weights that are labelled by term. Other terms get zero."""
    columns = {terms.index(term): np.atleast_1d(weight) for term, weight in weights_by_term.items()}
    n_restrictions = max(map(len, columns.values()))
    matrix = np.zeros((n_restrictions, len(terms)))
    for position, column in columns.items():
        matrix[:, position] = column
    return matrix


def _read_equations(text: str, terms: Sequence[str]) -> Array:
    """Return the linear forms that the equations set to zero, as (equations, terms + 1).

    "a = b = c" is two equations, and an expression without "=" is set to zero. Backticks are
    ignored, and "==" means "=".
    """
    text = text.replace("`", "").replace("==", "=")
    forms = []
    for equation in _with_placeholders(text, terms).split(","):
        trees = [ast.parse(side.strip(), mode="eval").body for side in equation.split("=")]
        sides = [_linear_form(tree, len(terms)) for tree in trees]
        if len(sides) == 1:
            forms += sides
        else:
            forms += [left - right for left, right in pairwise(sides)]
    return np.array(forms)


def _with_placeholders(text: str, terms: Sequence[str]) -> str:
    """Return the text with an identifier in place of each term's name.

    Names such as "ATEM(2, 1, 2)" hold commas and brackets, which would be taken for syntax. A name
    matches however it is spaced. Longer names are tried first, since one may contain another.
    """
    text = re.sub(r"\s", " ", text)
    position = {_without_spaces(term): i for i, term in enumerate(terms)}
    compact_text = _without_spaces(text)
    names = sorted((name for name in position if name in compact_text), key=len, reverse=True)
    pattern = "|".join(r"\s*".join(map(re.escape, name)) for name in names)
    if not pattern:
        raise ValueError("no term is named")
    # Python's parser reads identifiers in the normal form NFKC.
    if _PLACEHOLDER in unicodedata.normalize("NFKC", re.sub(pattern, " ", text)):
        raise ValueError("a placeholder is not a term")

    def placeholder(match: re.Match[str]) -> str:
        return f" {_PLACEHOLDER}{position[_without_spaces(match[0])]} "

    return re.sub(pattern, placeholder, text)


def _without_spaces(text: str) -> str:
    return "".join(text.split())


def _linear_form(node: ast.expr, n_terms: int) -> Array:
    """Return a parsed expression's coefficient on each term, followed by its constant."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.r_[np.zeros(n_terms), float(number)]
        case ast.Name(id=name) if re.fullmatch(rf"{_PLACEHOLDER}\d+", name):
            position = int(name.removeprefix(_PLACEHOLDER))
            return np.eye(1, n_terms + 1, position)[0]
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _linear_form(operand, n_terms)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_linear_form(operand, n_terms)
        case ast.BinOp(left=left, op=operator, right=right):
            return _operate(_linear_form(left, n_terms), operator, _linear_form(right, n_terms))
    raise ValueError("not linear")


def _operate(left: Array, operator: ast.operator, right: Array) -> Array:
    """Return the sum, difference, product or quotient of two linear forms, if it is linear."""
    left_is_number = not left[:-1].any()
    right_is_number = not right[:-1].any()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_number:
            return left[-1] * right
        case ast.Mult() if right_is_number:
            return left * right[-1]
        case ast.Div() if right_is_number and right[-1] != 0:
            return left / right[-1]
    raise ValueError("not linear")
