"""Deal whole treatment paths out among the clusters at random, and refit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etdid.aggregation.recipes import TableRows
from etdid.engine import Array, LocalShards
from etdid.engine.threads import run_refits
from etdid.errors import EtdidError, show
from etdid.estimation.basis import Basis
from etdid.estimation.blocks import Block
from etdid.estimation.blocks.cutting import Units, make_blocks
from etdid.estimation.models import PerModel
from etdid.estimation.sample import Sample, with_blocks
from etdid.estimation.strata import find_strata, number_strata
from etdid.inference.protocol import Inference
from etdid.panel.build import Panel
from etdid.panel.tally import Tally
from etdid.panel.values import id_keys
from etdid.treatment.scheme import Scheme, map_paths


@dataclass(frozen=True)
class Deck:
    """A panel, the treatment path of each of its clusters, and the sets within which they swap.

    Clusters swap paths only if they hold the same strata, start with the same treatment, and have
    their treatment unknown in the same periods. The deals are then equally likely whenever
    treatment is random given those things.
    """

    panel: Panel
    covariates: PerModel[Array]  # (columns, units x readings), in the sample's working basis
    cluster: Array  # by unit
    paths: Array  # (treatments, periods, clusters)
    swap_set: Array  # by cluster

    def dealt(self, rng: np.random.Generator) -> Panel:
        """Return the panel after one deal. Each unit's treatment stays unknown where it was."""
        donor = np.empty(len(self.swap_set), dtype=int)
        shuffled = np.lexsort((rng.random(len(donor)), self.swap_set))
        donor[np.argsort(self.swap_set, kind="stable")] = shuffled
        treatment = self.paths.take(donor[self.cluster], axis=2)
        if treatment.dtype.kind == "f":
            treatment[np.isnan(self.panel.treatment)] = np.nan
        return replace(self.panel, treatment=treatment)

    def log_deals(self) -> float:
        """Return the logarithm of the number of distinct deals."""
        from scipy.special import gammaln

        path = _numbered(np.nan_to_num(self.paths).reshape(-1, len(self.swap_set)).T)
        sizes = np.bincount(self.swap_set)
        repeats = np.bincount(_numbered(np.c_[self.swap_set, path]))
        return float(gammaln(sizes + 1).sum() - gammaln(repeats + 1).sum())

    def fixed_movers(self) -> int:
        """Return how many clusters change treatment, and have no other cluster to swap with."""
        changes = (np.fmax.reduce(self.paths, axis=1) > np.fmin.reduce(self.paths, axis=1)).any(0)
        return int(np.count_nonzero(changes & (np.bincount(self.swap_set)[self.swap_set] == 1)))


def make_deck(sample: Sample, scheme: Scheme, tally: Tally) -> Deck:
    """Gather the panel from the sample's blocks, which must be in this process."""
    panel, covariates = _gather(sample.blocks.collect(list)[0], sample.by_base, tally)
    ids = panel.units if panel.cluster is None else panel.cluster
    # Clusters are numbered by their ids, so that the order of the rows changes no deal.
    _, first, cluster = np.unique(id_keys(ids), return_index=True, return_inverse=True)
    order = np.argsort(cluster, kind="stable")
    starts, treatment = np.searchsorted(cluster[order], np.arange(len(first))), panel.treatment
    paths = np.fmax.reduceat(treatment[:, :, order], starts, axis=2)
    mixed = (np.fmin.reduceat(treatment[:, :, order], starts, axis=2) < paths).any(axis=(0, 1))
    if mixed.any():
        raise EtdidError(
            "permutation_test() deals one treatment path to each cluster, and the units of cluster "
            f"{show(ids[first[mixed.argmax()]])} have different paths. If treatment was assigned "
            "to units, refit without cluster=, and with within= that column to deal inside each "
            'group. Or check this fit with inference="jackknife".'
        )

    unknown = np.isnan(paths)
    start = np.take_along_axis(paths, unknown.argmin(axis=1)[:, None], axis=1)[:, 0]
    start = np.nan_to_num(start) if scheme.rule.uses_every_unit else start != 0
    keys = [_numbered(np.packbits(unknown.reshape(-1, len(first)), axis=0).T), _numbered(start.T)]
    if panel.within is not None:
        held = pd.DataFrame({"cluster": cluster.repeat(panel.within.shape[1])})
        held = held.assign(stratum=panel.within.ravel())[panel.complete.ravel()].drop_duplicates()
        strata = np.zeros(len(first), dtype=np.uint64)
        np.add.at(strata, held["cluster"].to_numpy(), held["stratum"].to_numpy())
        keys.append(_numbered(strata[:, None]))
    return Deck(panel, covariates, cluster, paths, _numbered(np.column_stack(keys)))


def permuted_rows(
    inference: Inference, rows: TableRows, deck: Deck, only_never: bool, n_draws: int, seed: int
) -> Array:
    """Return the one row's estimate, standard error and df in each draw, as (3, draws).

    They are NaN where a draw has no estimate or no interval. `only_never` is stayers="never".
    """
    fitted, found = inference.fitted, np.full((3, n_draws), np.nan)

    def refit(draw: int) -> None:
        panel = deck.dealt(np.random.default_rng([seed, draw]))
        sample = _sample_of(panel, deck.covariates, fitted.sample, fitted.scheme, only_never)
        if sample is None:
            return
        other = inference.on(fitted.refit(sample))
        try:
            estimand = other.fitted.make_rows(rows.recipe)
        except EtdidError:  # The same call would be refused on this deal.
            return
        made = estimand.rows
        if np.isnan(made.estimates_of(rows.keys)).any():
            return
        row, error = made.shown[made.keys.index(rows.keys[0])], other.measure(estimand)
        reasons = other.withheld(estimand), error.withheld
        if not any(reason is not None and reason[row] for reason in reasons):
            found[:, draw] = made.row_weights.estimate[row], error.std_error[row], error.df[row]

    remedy = (
        "Lower n_draws, estimate fewer cells with window=, or test a fit that has the default "
        "inference=."
    )
    for _ in run_refits(refit, n_draws, "Permutation test", remedy):
        pass
    return found


def _sample_of(
    panel: Panel, covariates: PerModel[Array], like: Sample, scheme: Scheme, only_never: bool
) -> Sample | None:
    """The sample of a dealt panel, or None if the rule gives it effective treatments of its own."""
    mapped = map_paths(panel, scheme.rule, only_never)
    if not np.isin(mapped.paths.levels, scheme.survey.levels).all():
        return None
    strata = find_strata(LocalShards(mapped))
    paths, stratum = mapped.paths.recoded(scheme.survey.levels), number_strata(mapped, strata)
    units = Units(panel, paths, mapped.may_stay, covariates, stratum, len(strata))
    unchanged = covariates.map(lambda x: Basis(np.zeros(len(x)), np.eye(len(x)), np.eye(len(x))))
    grid = like.grid.without_matches()
    blocks = LocalShards[list[Block]](make_blocks(units, grid, unchanged, 1.0))
    return with_blocks(replace(like, n_strata=len(strata)), blocks, grid)


def _gather(blocks: list[Block], by_base: bool, tally: Tally) -> tuple[Panel, PerModel[Array]]:
    """The units of all the tiles as one panel, and their covariates."""
    tiles = [tile for block in blocks for tile in block.tiles]
    first = tiles[0]
    clusters = [
        block.clusters[tile.cluster]
        for block in blocks
        for tile in block.tiles
        if block.clusters is not None
    ]
    seen = [
        np.ones(t.outcome.shape, bool) if t.traits.seen is None else t.traits.seen for t in tiles
    ]
    outcome = np.hstack([tile.outcome for tile in tiles])

    def joined(*readings: Array) -> Array:
        """From (columns, units) for each tile and reading, to (columns, units x readings)."""
        by_tile = (readings[i : i + n_readings] for i in range(0, len(readings), n_readings))
        return np.hstack([np.stack(part, axis=2) for part in by_tile]).reshape(len(readings[0]), -1)

    n_readings = len(first.designs) if by_base else 1
    parts = [models.map(lambda x: x.values) for t in tiles for models in t.designs[:n_readings]]
    covariates = parts[0].map(joined, *parts[1:])
    panel = Panel(
        units=first.units.append([tile.units for tile in tiles[1:]]),
        outcome=np.where(np.hstack(seen), outcome, np.nan).T.copy(),
        treatment=np.concatenate([tile.treatment for tile in tiles], axis=2),
        factors=(),
        complete=covariates.outcome[0].reshape(-1, n_readings) > 0,  # Else even the constant is 0.
        within=None if first.within is None else np.vstack([np.asarray(t.within) for t in tiles]),
        weight=None if first.weight is None else np.concatenate([t.unit_weights() for t in tiles]),
        cluster=clusters[0].append(clusters[1:]) if clusters else None,
        tally=tally,
    )
    return panel, covariates


def _numbered(rows: Array) -> Array:
    """A number for each distinct row."""
    frame = pd.DataFrame(rows)
    return np.asarray(frame.groupby(list(frame.columns)).ngroup())
