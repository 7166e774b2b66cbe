"""Read linear restrictions from equations in the terms' names, or from numbers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from etdid.arrays import Array
from etdid.errors import EtdidError, listing


def read_restrictions(restrictions: Any, value: Any, terms: Sequence[str]) -> tuple[Array, Array]:
    """A matrix R and values q for R b = q, from equations in the terms' names or from numbers."""
    if isinstance(restrictions, list | tuple) and all(isinstance(r, str) for r in restrictions):
        restrictions = ", ".join(restrictions)
    if isinstance(restrictions, str) and value is not None:
        raise EtdidError('value= goes with a matrix. In text, write it in: "... = 0.1".')
    try:
        if isinstance(restrictions, str):
            names = [f"_term{i}" for i in range(len(terms))]
            parsed = LinearConstraints.from_spec(_numbered(restrictions, terms), names)
            matrix, values = parsed.constraint_matrix, parsed.constraint_values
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
    except Exception:  # formulaic raises several unrelated types, with colour codes.
        pass
    raise EtdidError(
        f"Cannot read the restrictions. Write linear equations in the terms, as in "
        f'"{terms[0]} = 0", or pass a matrix with one column for each of the {len(terms)} '
        f"terms. The terms are {listing(terms, 6, '; ')}."
    )


def _numbered(text: str, terms: Sequence[str]) -> str:
    """Replace the terms' names, which hold commas and brackets, by plain ones."""
    position = {"".join(term.split()): i for i, term in enumerate(terms)}
    pattern = "|".join(map(re.escape, sorted(position, key=len, reverse=True)))
    compact = "".join(text.replace("`", "").replace("==", "=").split())
    return re.sub(pattern, lambda match: f" _term{position[match[0]]} ", compact)


def _weights(restrictions: Any, terms: Sequence[str]) -> Any:
    """Put weights that are labelled by term in the table's order."""
    if not hasattr(restrictions, "keys"):
        return restrictions
    columns = {terms.index(term): np.atleast_1d(weight) for term, weight in restrictions.items()}
    matrix = np.zeros((max(map(len, columns.values())), len(terms)))
    for position, weight in columns.items():
        matrix[:, position] = weight
    return matrix
