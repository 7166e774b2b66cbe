"""The sampling error of a table's rows: each on its own, and all of them jointly.

The options for inference.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from etdid import limits
from etdid.engine import Array, each, ratio
from etdid.engine.arrays import add_products, cholesky, times
from etdid.errors import EtdidError


@dataclass(frozen=True)
class InferenceOptions:
    """How to make inference. `seed` is always a number, so that every table of a fit agrees."""

    kind: str
    multiplier: str
    n_boot: int
    seed: int

    def generator(self, *stream: int) -> np.random.Generator:
        """An independent random stream for one purpose."""
        return np.random.Generator(np.random.SFC64([self.seed, *stream]))


def mixed_seed(seed: int | None) -> int:
    """Return 64 well-mixed bits from a user's seed, or fresh ones if it is None."""
    entropy = None if seed is None else int(seed)
    return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])


_CHUNK_ENTRIES = 1_000_000
_SMALL_TABLE = 1_000  # Up to so many rows, factorising their covariance takes no time.


class JointError(ABC):
    """How the errors of a table's rows go together."""

    is_normal = True  # whether `standard_draws` come from a normal distribution

    @abstractmethod
    def covariance(self, std_error: Array) -> Array:
        """Return the (rows, rows) covariance, whose diagonal is the squared standard errors."""

    @abstractmethod
    def take(self, rows: Array) -> "JointError":
        """Return the joint error of the rows in these positions."""

    @abstractmethod
    def standard_draws(self, std_error: Array, settings: InferenceOptions) -> Iterator[Array]:
        """Yield `n_boot` draws of the errors over their standard errors, as (rows, some draws)."""


@dataclass(frozen=True)
class Covariance(JointError):
    """Normal errors with this covariance."""

    matrix: Array

    def covariance(self, std_error: Array) -> Array:
        return self.matrix

    def take(self, rows: Array) -> JointError:
        return Covariance(self.matrix[np.ix_(rows, rows)])

    def standard_draws(self, std_error: Array, settings: InferenceOptions) -> Iterator[Array]:
        scale = ratio(1.0, std_error)
        correlation = self.matrix * scale
        correlation *= scale[:, None]
        np.fill_diagonal(correlation, 1)
        root = cholesky(correlation)

        def draw(rng: np.random.Generator, count: int) -> Array:
            return times(root, rng.standard_normal((count, len(root))).T, lower=True)

        return _in_chunks(draw, len(root), settings)


@dataclass(frozen=True)
class Factor(JointError):
    """Normal errors of a long table that has fewer clusters than rows, without a square matrix.

    The draws have the covariance `scores` @ `scores`.T + diag(`borrowed`), where `scores` is
    (rows, clusters). They treat what the rows borrow as independent, which can only widen a band.
    `exact` makes the covariance without that simplification, for those who ask for it.
    """

    scores: Array
    borrowed: Array
    exact: Callable[[], Array] | None = None

    def covariance(self, std_error: Array) -> Array:
        return self.exact() if self.exact and self.borrowed.any() else cross_products(self.scores)

    def take(self, rows: Array) -> JointError:
        exact = self.exact and partial(_part_of, self.exact, rows)
        return Factor(self.scores[rows], self.borrowed[rows], exact)

    def standard_draws(self, std_error: Array, settings: InferenceOptions) -> Iterator[Array]:
        scale, borrows = ratio(1.0, std_error)[:, None], np.flatnonzero(self.borrowed)
        spread = np.sqrt(self.borrowed[borrows, None])

        def draw(rng: np.random.Generator, count: int) -> Array:
            draws = times(self.scores, rng.standard_normal((count, self.scores.shape[1])).T)
            draws[borrows] += spread * rng.standard_normal((len(borrows), count))
            draws *= scale
            return draws

        return _in_chunks(draw, len(scale), settings)


@dataclass(frozen=True)
class Draws(JointError):
    """A bootstrap's draws of the errors, as (rows, draws)."""

    draws: Array
    is_normal = False

    def covariance(self, std_error: Array) -> Array:
        """The draws' correlation, with the given standard errors."""
        products = cross_products(self.draws)
        scale = ratio(std_error, np.sqrt(np.diag(products)))
        products *= scale
        products *= scale[:, None]
        return products

    def take(self, rows: Array) -> JointError:
        return Draws(self.draws[rows])

    def standard_draws(self, std_error: Array, settings: InferenceOptions) -> Iterator[Array]:
        scale, step = ratio(1.0, std_error)[:, None], _draws_at_once(len(std_error))
        return (self.draws[:, i : i + step] * scale for i in range(0, self.draws.shape[1], step))


@dataclass(frozen=True)
class Uncertainty:
    """What a kind of inference says of a table. Each array has an entry for each row.

    The last four are None under a kind that has no use for them.
    """

    std_error: Array
    df: Array  # infinite for the normal distribution
    joint: JointError
    settings: InferenceOptions
    withheld: Array | None = None  # the reason why a row gets no interval, or ""
    unseen_share: Array | None = None  # of the variance: noise that no score can show
    borrowed_share: Array | None = None  # of the variance: all that is not the clusters' own
    effective_movers: Array | None = None

    def covariance(self) -> Array:
        """Return the rows' covariance. Its diagonal is the squared standard errors."""
        return self.joint.covariance(self.std_error)

    def standard_draws(self) -> Iterator[Array]:
        """Yield draws of the errors over their standard errors, as (rows, some draws)."""
        return self.joint.standard_draws(self.std_error, self.settings)

    def without_noise(self, rows: Array) -> "Uncertainty":
        """Return the uncertainty with exact zeros in the marked rows, which hold only round-off."""
        unseen, borrowed = (
            None if share is None else np.where(rows, 0, share)
            for share in (self.unseen_share, self.borrowed_share)
        )
        std_error, df = np.where(rows, 0, self.std_error), np.where(rows, np.inf, self.df)
        return replace(
            self, std_error=std_error, df=df, unseen_share=unseen, borrowed_share=borrowed
        )

    def take(self, rows: Array) -> "Uncertainty":
        """Return the uncertainty of the rows in these sorted positions."""
        if len(rows) == len(self.df):
            return self
        by_row: dict[str, Any] = {
            name: part[rows] for name, part in vars(self).items() if isinstance(part, np.ndarray)
        }
        return replace(self, joint=self.joint.take(rows), **by_row)


def is_long(n_rows: int, n_clusters: int = 0) -> bool:
    """Whether a table is better served by a `Factor` than by its covariance."""
    return n_rows > max(n_clusters, _SMALL_TABLE)


def check_rows(size: int) -> None:
    """Refuse a table that is too long to have standard errors."""
    if size > limits.TABLE_ROWS:
        raise EtdidError(
            f"A table of all {size:,} cells would pass the limit of {limits.TABLE_ROWS:,} rows. "
            'Ask for an average, as with aggregate("event_time"), or refit with window=(-5, 5).'
        )


def cross_products(values: Array) -> Array:
    """Return values @ values.T, unless it would have too many rows."""
    check_rows(size := len(values))
    products = np.zeros((size, size))
    add_products(products, np.arange(size), values)
    return products


def _part_of(whole: Callable[[], Array], rows: Array) -> Array:
    return whole()[np.ix_(rows, rows)]


def _draws_at_once(n_rows: int) -> int:
    return max(256, _CHUNK_ENTRIES // n_rows)


def _in_chunks(
    draw: Callable[[np.random.Generator, int], Array], n_rows: int, settings: InferenceOptions
) -> Iterator[Array]:
    """Each chunk has its own random stream, so that the draws do not depend on the threads."""
    step = _draws_at_once(n_rows)

    def chunk(start: int) -> Array:
        return draw(settings.generator(0, start), min(step, settings.n_boot - start))

    return each(chunk, range(0, settings.n_boot, step), "Bands")
