"""The covariance that rows borrow, in forms that need no dense matrix to hold or to draw from."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from etdid.engine import Array, checkpoint, row_dots
from etdid.inference.matrices import add_products, cholesky, times
from etdid.inference.steps import Steps
from etdid.treatment.cells import Cells

_PATH_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Shocks:
    """Cells that each weigh the changes in some independent paths, which are like a stayer's."""

    weights: Array  # (cells, paths)
    cells: Cells
    steps: Steps

    def covariance(self) -> Array:
        """As (cells, cells)."""
        every = np.arange(len(self.cells))
        products = np.zeros((len(every), len(every)))
        add_products(products, every, self.weights)
        for cell in every:
            products[cell] *= self.steps.covariance(self.cells, every[[cell]], every)
        return products

    def add_to(self, draws: Array, rng: np.random.Generator) -> None:
        """Draw the paths, and add what they do to (cells, draws), in place."""
        (n_periods, n_steps), (added, taken) = self.steps.paths.shape, self.cells.ends
        step = max(_PATH_ENTRIES // (n_periods * draws.shape[1]), 16)
        for start in range(0, self.weights.shape[1], step):
            checkpoint()
            weights = self.weights[:, start : start + step]
            noise = rng.standard_normal((n_steps, weights.shape[1], draws.shape[1]))
            for period, outcomes in enumerate(np.tensordot(self.steps.paths, noise, 1)):
                draws[added == period] += weights[added == period] @ outcomes
                draws[taken == period] -= weights[taken == period] @ outcomes


@dataclass(frozen=True)
class Added:
    """A sparse covariance, plus that of any `shocks`."""

    matrix: sparse.csr_array
    shocks: tuple[Shocks, ...] = ()

    def __add__(self, other: "Added") -> "Added":
        return Added(self.matrix + other.matrix, self.shocks + other.shocks)

    def diagonal(self) -> Array:
        """The variances."""
        parts = (row_dots(s.weights, s.weights) * s.steps.variances(s.cells) for s in self.shocks)
        return np.asarray(sum(parts, self.matrix.diagonal()))

    def toarray(self) -> Array:
        """The whole matrix."""
        matrix: Array = self.matrix.toarray()
        for shocks in self.shocks:
            matrix += shocks.covariance()
        return matrix

    def scaled(self, scale: Array) -> "Added":
        """That of the rows times these."""
        root = sparse.diags_array(scale)
        shocks = (replace(s, weights=s.weights * scale[:, None]) for s in self.shocks)
        return Added(sparse.csr_array(root @ self.matrix @ root), tuple(shocks))

    def take(self, rows: Array) -> "Added":
        """That of some of the rows."""
        shocks = (Shocks(s.weights[rows], s.cells[rows], s.steps) for s in self.shocks)
        return Added(self.matrix[rows][:, rows], tuple(shocks))

    def root(self) -> "Root":
        """Factorise the matrix, for each set of rows that covary. Some rows may be in none."""
        from scipy.sparse.csgraph import connected_components

        matrix, rows = self.matrix, np.flatnonzero(self.matrix.diagonal())
        labels = connected_components(matrix, directed=False)[1][rows]
        order = np.argsort(labels, kind="stable")
        sets = np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)
        return Root(
            [(part, cholesky(matrix[part][:, part].toarray())) for part in sets], self.shocks
        )


@dataclass(frozen=True)
class Root:
    """What drawing from an `Added` needs: sets of rows with their Cholesky factors, and shocks."""

    parts: list[tuple[Array, Array]]
    shocks: tuple[Shocks, ...]

    def add_to(self, draws: Array, rng: np.random.Generator) -> None:
        """Add normal noise with that covariance to (rows, draws), in place."""
        rows = np.sort(np.concatenate([part for part, _ in self.parts]))
        noise = rng.standard_normal((len(rows), draws.shape[1]))
        for part, root in self.parts:
            draws[part] += times(root, noise[np.searchsorted(rows, part)], lower=True)
        for shocks in self.shocks:
            shocks.add_to(draws, rng)
