"""The priors of the coefficients, and the Markov chain of the averaged model.

A variable is a single column, or all the dummies of a factor. `loops.sweeps` moves the chain.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmt._kernels.loops import row_model, spike_slab, sweeps
from pmt._kernels.loops.row_model import CURVATURE, DISPERSION, ETA, INFLATED, SCORE
from pmt._kernels.loops.sweeps import FIRST_FACTOR, FIXED, SINGLES
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.averaging.design_effects import Dependence, design_effects
from pmt.fitting.averaging.explanations import explain
from pmt.fitting.averaging.variables import SampledVariables
from pmt.fitting.belonging import responses
from pmt.fitting.belonging.responses import RowModel
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized

SLABS = np.geomspace(0.03, 3.0, 16) ** 2  # the variances that a slab can have, in the unit squared
DECAY = 1.5  # the prior probability of k variables falls as (k + 1) to minus this
_MOST = 80  # variables in a model, unless the start has over half as many
_FORCED_SD = 10.0  # of a slope that is always in, in the unit
_FEWEST_ROWS = 30  # that a divided likelihood must still be worth
_SEED = 0


class Start(NamedTuple):
    """Where the chain begins."""

    model: RowModel
    beta: FloatArray


class Sweeps(NamedTuple):
    """What some sweeps have drawn, with a line for each."""

    draws: FloatArray  # of the coefficients
    means: FloatArray  # of those, over the sweep's scans
    inclusion: FloatArray
    parameters: FloatArray
    idle_tests: FloatArray  # the mean square of the score tests of the single columns that are out
    row_sums: FloatArray  # (4, n): over all the sweeps; see `add_row_sums`

    @classmethod
    def joined(cls, parts: list["Sweeps"]) -> "Sweeps":
        """Return consecutive sweeps as one."""
        *lines, row_sums = zip(*parts, strict=True)
        draws, means, inclusion, parameters, idle_tests = map(np.concatenate, lines)
        return cls(draws, means, inclusion, parameters, idle_tests, np.sum(row_sums, axis=0))


def _slabs(data: Standardized, variables: SampledVariables, unit: float) -> spike_slab.Slabs:
    """Every level of a factor has an effect of one variance, the reference too.

    So the dummies' slopes, which are differences from the reference, are correlated.
    """
    q, variances = len(data.X), np.full(FIRST_FACTOR + len(variables.factors), 0.1 * unit**2)
    slabs = spike_slab.Slabs(
        of_column=np.full(q, FIXED),
        variances=variances,
        precisions=np.ones(q),
        ties=np.zeros(q),
        log_volumes=np.zeros(q),
        design_effects=np.ones(q),
    )
    variances[FIXED], slabs.precisions[0] = (_FORCED_SD * unit) ** 2, 0.0
    slabs.of_column[variables.singles] = SINGLES
    for slab, dummies in enumerate(variables.factors, FIRST_FACTOR):
        levels, inverse_scale = len(dummies) + 1, data.inverse_scale[dummies]
        slabs.of_column[dummies], slabs.ties[dummies] = slab, inverse_scale / math.sqrt(levels)
        slabs.precisions[dummies] = inverse_scale**2 * (1 - 1 / levels)
        slabs.log_volumes[dummies] = 2 * np.log(inverse_scale) - math.log(levels) / len(dummies)
    return slabs


def _choices(
    data: Standardized, variables: SampledVariables, pairs: IntArray, most: int, unit: float
) -> sweeps.Variables:
    """Return what may come and go, in a model of at `most` so many variables."""
    k = np.arange(most + 2.0)
    by_count = np.log((k + 1) / np.maximum(variables.count - k, 1))
    by_count += DECAY * np.log((k + 1) / (k + 2))
    by_count[most:] = -np.inf
    return sweeps.Variables(
        singles=variables.singles,
        dummies=np.concatenate([np.zeros(0, int), *variables.factors]),
        starts=np.cumsum([0, *map(len, variables.factors)]),
        pairs=pairs,
        shared=np.zeros(len(pairs)),
        log_odds=np.log(data.inverse_factors + 1e-300),
        log_odds_by_count=by_count,
        slab_grid=SLABS * unit**2,
    )


def _empty_guide(data: Standardized) -> spike_slab.Quadratic:
    q, n = data.X.shape
    per_row, per_column = np.zeros((3, n)), np.zeros((2, q))
    return spike_slab.Quadratic(
        data.matrix, *per_row, *per_column, np.empty((q, q)), np.full(q, -1)
    )  # type: ignore[call-arg]


def _model(
    guide: spike_slab.Quadratic, slabs: spike_slab.Slabs, members: IntArray, room: int
) -> spike_slab.Model:
    q, k = len(guide.seats), len(members)
    places = np.full(q, -1)
    places[members] = np.arange(k)
    return spike_slab.Model(
        guide=guide,
        slabs=slabs,
        members=np.append(members, np.zeros(room - k, int)),
        places=places,
        means=np.zeros(room),
        covariance=np.zeros((room, room)),
        regressions=np.zeros((room, q)),
        scores=np.zeros(q),
        information=np.zeros(q),
        size=k,
    )


class Chain:
    """A chain with fixed random numbers, which begins with the variables that the start has."""

    def __init__(self, data: Standardized, variables: SampledVariables, start: Start) -> None:
        (rows, parameters, unit), beta = start.model, start.beta
        self.data, self.start, self.temperature = data, start, 1.0
        factors = [dummies for dummies in variables.factors if beta[dummies].any()]
        chosen = variables.singles[beta[variables.singles] != 0]
        by_rows = int(min(rows.n, data.distinct_rows))
        if not responses.has_many_trials(rows):  # such a row is many rows
            by_rows = max(by_rows // 2, 1, len(factors))
        most = min(variables.count, by_rows, max(_MOST, 2 * len(chosen), len(factors)))
        chosen = chosen[np.argsort(-np.abs(beta[chosen]).round(6), kind="stable")]
        chosen = chosen[: most - len(factors)]
        members, first = np.concatenate([variables.forced, *factors, chosen]), np.zeros(len(beta))
        first[members] = beta[members]
        room = len(variables.forced) + sum(map(len, variables.factors)) + most + 1
        pairs, self.overlap = variables.correlations(data)
        self.state = sweeps.Chain(
            rows=replace(rows, frequencies=rows.frequencies.copy()),
            model=_model(_empty_guide(data), _slabs(data, variables, unit), members, room),
            variables=_choices(data, variables, pairs, most, unit),
            offset=np.array(data.offset),
            rng=np.full(1, _SEED),
            parameters=parameters.copy(),
            beta=first,
            eta=data.eta(first),
            count=len(factors) + len(chosen),
            least_variance=responses.least_variance(rows),
        )

    @property
    def row_model(self) -> RowModel:
        """The start's model of the rows, with the parameters of the present draw."""
        return self.start.model._replace(parameters=self.state.parameters.copy())

    def temper(self, past: Sweeps, dependence: Dependence, factors: list[IntArray]) -> None:
        """Divide the likelihood by the rows' design effect, and a column's evidence by its own.

        They are found from the rows' mean derivatives in `past` sweeps.
        """
        score, curvature = past.row_sums[[SCORE, CURVATURE]] * self.temperature / len(past.draws)
        members = np.flatnonzero((past.draws != 0).mean(axis=0) > 0.5)
        effects, of_rows = design_effects(self.data.X, members, score, curvature, dependence)
        self.temperature = max(min(of_rows, self.start.model.rows.n / _FEWEST_ROWS), 1.0)
        effects = np.maximum(effects, 1.0)
        for dummies in factors:
            effects[dummies] = effects[dummies].mean()
        self.state.rows.frequencies[:] = self.start.model.rows.frequencies / self.temperature
        self.state.model.slabs.design_effects[:] = effects / self.temperature

    def widened(self, draws: FloatArray) -> FloatArray:
        """Return the draws, with the spread of those that are in widened by the design effects."""
        is_in, effects = draws != 0, self.state.model.slabs.design_effects
        means = draws.sum(axis=0) / np.maximum(is_in.sum(axis=0), 1)
        return draws + is_in * (np.sqrt(effects) - 1) * (draws - means)

    def explain(self) -> None:
        """Jump to the best explanation of the largest responses, if there can be several."""
        state = self.state
        if responses.is_free(state.rows, INFLATED):
            state.parameters[:], shift = explain(state.rows, state.parameters, state.eta)
            state.beta[0] += shift
            state.eta += shift

    def guide_by(self, past: Sweeps | None) -> None:
        """Fit the guide to the rows' mean derivatives in `past` sweeps, or to the present ones."""
        state, X, guide = self.state, self.data.X, self.state.model.guide
        if past is None:
            means, guide.dispersion = np.zeros((4, len(state.eta))), state.parameters[DISPERSION]
            row_model.add_row_sums(state.rows, state.parameters, state.eta, means)
        else:
            means = past.row_sums / len(past.draws)
            precisions = 1 / (state.least_variance + past.parameters[:, DISPERSION])
            guide.dispersion = 1 / precisions.mean() - state.least_variance
        guide.centre[:], guide.score[:], guide.curvature[:] = means[[ETA, SCORE, CURVATURE]]
        guide.gradient[:] = X @ (guide.score + guide.curvature * (guide.centre - state.offset))
        guide.diagonal[:] = sparse_columns.squares(X, guide.curvature)
        first, second = state.variables.pairs.T
        state.variables.shared[:] = sparse_columns.products(X[first], X[second], guide.curvature)
        members = np.flatnonzero(state.model.places >= 0)
        guide.rows[: len(members)] = sparse_columns.cross(X[members], X, guide.curvature)
        guide.seats[:], guide.taken = -1, len(members)
        guide.seats[members] = np.arange(len(members))
        guide.pack()

    def run(self, count: int, *, tunes: bool) -> Sweeps:
        """Return so many further sweeps. While the chain `tunes` its steps, they are not exact."""
        state, q = self.state, len(self.state.beta)
        draws, records = np.zeros((count, q)), np.zeros((count, 2, q))
        parameters, idle_tests = np.zeros((count, len(state.parameters))), np.zeros(count)
        row_sums = np.zeros((4, len(state.eta)))
        for number in range(count):
            idle_tests[number] = sweeps.sweep(state, tunes, records[number], row_sums)
            draws[number], parameters[number] = state.beta, state.parameters
        return Sweeps(draws, records[:, 0], records[:, 1], parameters, idle_tests, row_sums)
