"""Read linear restrictions from equations in the terms' names, or from numbers."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, listing


def read_restrictions(restrictions: Any, value: Any, terms: Sequence[str]) -> tuple[Array, Array]:
    """A matrix R and values q for R b = q, from equations in the terms' names or from numbers."""
    if isinstance(restrictions, list | tuple) and all(isinstance(r, str) for r in restrictions):
        restrictions = ", ".join(restrictions)
    if isinstance(restrictions, str) and value is not None:
        raise EtdidError('value= goes with a matrix. In text, write it in: "... = 0.1".')
    values: Any
    try:
        if isinstance(restrictions, str):
            forms = _equations(restrictions, terms)
            matrix, values = forms[:, :-1], -forms[:, -1]
        else:
            matrix, values = _weights(restrictions, terms), 0.0 if value is None else value
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.asarray(values, dtype=float), len(matrix))
        if (
            matrix.size
            and matrix.shape[1:] == (len(terms),)
            and np.isfinite(np.c_[matrix, values]).all()
        ):
            return matrix, values
    except (ValueError, TypeError, SyntaxError, RecursionError, OverflowError):
        pass
    raise EtdidError(
        f"Cannot read the restrictions. Write linear equations in the terms, as in "
        f'"{terms[0]} = 0", or pass a matrix with one column for each of the {len(terms)} '
        f"terms. The terms are {listing(terms, 6, '; ')}."
    )


def _equations(text: str, terms: Sequence[str]) -> Array:
    """A form for each equation, which it sets to zero. `a = b = c` is two equations."""
    forms = []
    for equation in _numbered(text.replace("`", "").replace("==", "="), terms).split(","):
        sides = [
            _form(ast.parse(side.strip(), mode="eval").body, len(terms))
            for side in equation.split("=")
        ]
        if len(sides) == 1:
            forms += sides
        forms += [left - right for left, right in pairwise(sides)]
    return np.array(forms)


def _numbered(text: str, terms: Sequence[str]) -> str:
    """Replace the terms' names, which hold commas and brackets, by plain ones."""
    text = re.sub(r"\s", " ", text)
    position = {"".join(term.split()): i for i, term in enumerate(terms)}
    compact = "".join(text.split())
    named = sorted((name for name in position if name in compact), key=len, reverse=True)
    pattern = "|".join(r"\s*".join(map(re.escape, name)) for name in named)
    if not pattern:
        raise ValueError("no term is named")
    return re.sub(pattern, lambda match: f" _term{position[''.join(match[0].split())]} ", text)


def _form(node: ast.expr, size: int) -> Array:
    """A linear expression as its weight on each of `size` terms, and then its constant."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.r_[np.zeros(size), float(number)]
        case ast.Name(id=name) if re.fullmatch(r"_term\d+", name):
            return np.eye(1, size + 1, int(name.removeprefix("_term")))[0]
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _form(operand, size)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_form(operand, size)
        case ast.BinOp(left=left, op=operator, right=right):
            return _combined(_form(left, size), operator, _form(right, size))
    raise ValueError("not linear")


def _combined(left: Array, operator: ast.operator, right: Array) -> Array:
    left_is_number, right_is_number = not left[:-1].any(), not right[:-1].any()
    match operator:
        case ast.Add():
            return np.add(left, right)
        case ast.Sub():
            return np.subtract(left, right)
        case ast.Mult() if left_is_number:
            return np.multiply(left[-1], right)
        case ast.Mult() if right_is_number:
            return np.multiply(left, right[-1])
        case ast.Div() if right_is_number and right[-1]:
            return np.divide(left, right[-1])
    raise ValueError("not linear")


def _weights(restrictions: Any, terms: Sequence[str]) -> Any:
    """Put weights that are labelled by term in the table's order."""
    if not hasattr(restrictions, "keys"):
        return restrictions
    columns = {terms.index(term): np.atleast_1d(weight) for term, weight in restrictions.items()}
    matrix = np.zeros((max(map(len, columns.values())), len(terms)))
    for position, weight in columns.items():
        matrix[:, position] = weight
    return matrix
