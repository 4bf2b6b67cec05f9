"""The lowest objective that can be found at each strength."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pmt import penalties
from pmt.design import RowSpace
from pmt.problem import Problem
from pmt.solver import structures as s
from pmt.solver.structures import Array

_EXPLORATION_TOL = 1e-2  # over the root of n: moves the criterion by a few tenths at most
_MARGIN, _EMPTY_MARGIN = 2.0, 5.0
_SATURATION = 0.9
_NEVER = s.StopRule(0.0, 0.0, 0.0, 0.0, 0.0, 2**62)


@dataclass(frozen=True)
class Trace:
    """Solutions on the standardized scale, by falling strength."""

    alphas: Array
    fits: s.Solutions

    def scores(self, price: float) -> Array:
        """Return the criterion `mean loss + price * df`."""
        return self.fits.loss + price * self.fits.df

    def take(self, rows: slice) -> "Trace":
        """Return some of the strengths."""
        return Trace(self.alphas[rows], s.Solutions(*(field[rows] for field in self.fits)))


def first_minimum(scores: Array) -> int:
    """Return the strongest penalty whose score ties with the lowest."""
    lowest = scores.min()
    return int((scores <= lowest + 1e-7 * abs(lowest)).argmax())


def _distinct(problem: Problem, starts: Array) -> Array:
    """Keep a start only if it fits some of the rows that each earlier one rejects.

    Without selection, the local minima differ only in which rows they give up on.
    """
    if not problem.loss.bounded:
        return starts
    weights, kept = problem.design.weights, [0]
    losses = np.array([problem.rows(start)[s.VALUE] for start in starts])
    for m in range(1, len(starts)):
        rescued = (losses[kept] > 0.9) & (losses[m] < 0.5)
        if (rescued @ weights).min() > 0.02:
            kept.append(m)
    return starts[kept]


class PathFinder:
    """Traces one problem from the empty model and from each start, and keeps the best of them."""

    def __init__(self, problem: Problem, starts: Array, tol: float, max_iter: int) -> None:
        design, self._space = problem.design, None
        if len(starts) > 1 and not problem.penalty.selects:
            starts = _distinct(problem, starts)
        self._start_sizes = (starts != 0).sum(axis=1)
        if problem.penalty == penalties.RIDGE and design.p > design.n_rows:
            self._space = RowSpace(design)
            problem = Problem(self._space.design, problem.loss, problem.penalty)
            starts = self._space.rotate(starts) if len(starts) else problem.design.X[:0, :0]
        self._problem = problem
        self._tight = s.Limits(tol, max_iter, len(problem.design.X))
        self._loose = self._tight._replace(tol=max(tol, _EXPLORATION_TOL / math.sqrt(design.n)))
        self._empty = problem.empty_model(self._tight)
        self._starts = starts.reshape(len(starts), len(self._empty))
        values = problem.inspect(np.concatenate([self._empty[None], self._starts]), gradients=True)
        empty_loss, *self._start_losses = values.loss.tolist()
        self._crossings = [  # the strengths below which each start beats the empty model
            (empty_loss - loss) / penalty if empty_loss - loss > 1e-3 and penalty > 0 else math.inf
            for loss, penalty in zip(self._start_losses, values.penalty[1:].tolist(), strict=True)
        ]
        self.ladder = problem.penalty.ladder(
            float(np.abs(values.gradients[0] * problem.design.inverse_factors).max()),
            float(values.curvature[0]),
            max(float(design.inverse_factors.sum()), 1.0),
            design.n,
            [crossing for crossing in self._crossings if crossing < math.inf],
        )
        self._full_df = float(min(design.p + 1, design.n_rows))
        self._saturated_df = _SATURATION * design.n_rows if design.p >= design.n_rows else math.inf

    def _carry(
        self, trace: Trace, beta: Array, at: int, rule: s.StopRule, limits: s.Limits
    ) -> bool:
        """Solve from `beta` at one strength, go on down and up, and tell if anything improved."""
        sweep, beta = self._problem.sweep, beta.copy()
        improved = sweep(trace.alphas, at, 0, beta, trace.fits, rule, limits)
        if not improved and np.abs(beta - trace.fits.betas[at]).max() < 30 * limits.tol:
            return False
        improved += sweep(trace.alphas, at + 1, 1, beta.copy(), trace.fits, rule, limits)
        return improved + sweep(trace.alphas, at - 1, -1, beta, trace.fits, rule, limits) > 0

    def _explore(self, alphas: Array, rule: s.StopRule, limits: s.Limits) -> Trace:
        trace = Trace(alphas, s.Solutions.starting_at(np.empty((len(alphas), len(self._empty)))))
        self._problem.sweep(alphas, 0, 1, self._empty.copy(), trace.fits, rule, limits)
        for start, crossing in zip(self._starts, self._crossings, strict=True):
            if crossing < math.inf:
                last = self._length(trace, rule, limits) - 1
                at = min(int(np.count_nonzero(alphas > 0.5 * crossing)), last)
                self._carry(trace, start, at, rule, limits)
        return trace

    def _length(self, trace: Trace, rule: s.StopRule, limits: s.Limits) -> int:
        """Return the number of strengths on the path, extending it if it now ends later."""
        while (length := self._problem.path_length(trace.fits, rule)) <= 0:
            beta = trace.fits.betas[-length - 1].copy() if length else self._empty.copy()
            if not self._problem.sweep(trace.alphas, -length, 1, beta, trace.fits, rule, limits):
                raise FloatingPointError("The objective overflowed. Rescale X, y or the offset.")
        return length

    def tune(self, price: float) -> tuple[Trace, int]:
        """Trace the automatic path until the criterion has clearly turned; return its minimum."""
        earliest = 0  # the path goes on until the best start has had its chance
        if useful := [m for m, crossing in enumerate(self._crossings) if crossing < math.inf]:
            leader = min(useful, key=lambda m: self._start_losses[m] + price * self._start_sizes[m])
            earliest = int(np.count_nonzero(self.ladder > self._crossings[leader]))
        rule = s.StopRule(
            price, _MARGIN, _EMPTY_MARGIN, self._full_df, self._saturated_df, earliest
        )
        trace, tried = self._explore(self.ladder, rule, self._loose), set()
        while True:
            length = self._length(trace, rule, self._loose)
            best = first_minimum(trace.scores(price)[:length])
            if best in tried or not len(self._starts):
                break
            tried.add(best)
            for start in self._starts:
                self._carry(trace, start, best, rule, self._loose)
        self._polish(trace, best)
        return self._restore(trace.take(slice(length))), best

    def _polish(self, trace: Trace, at: int) -> None:
        beta, steps = trace.fits.betas[at].copy(), trace.fits.n_iter[at]
        trace.fits.objective[at] = np.inf
        self._problem.sweep(trace.alphas, at, 0, beta, trace.fits, _NEVER, self._tight)
        trace.fits.n_iter[at] += steps

    def at(self, alphas: Array, exact: bool = True) -> Trace:
        """Solve at each of these falling strengths, approaching them down the automatic path."""
        approach = self.ladder[self.ladder > alphas[0]][::3] if alphas[0] > 0 else alphas[:0]
        limits = self._tight if exact else self._loose
        trace = self._explore(np.append(approach, alphas), _NEVER, limits)
        for at in {len(approach), len(trace.alphas) - 1}:
            for start in self._starts:
                self._carry(trace, start, at, _NEVER, limits)
        return self._restore(trace.take(slice(len(approach), None)))

    def descend(self, alpha: float) -> Trace:
        """Solve at one strength from the first start alone."""
        trace = Trace(np.array([alpha]), s.Solutions.starting_at(self._starts[:1].copy()))
        self._polish(trace, 0)
        return self._restore(trace)

    def _restore(self, trace: Trace) -> Trace:
        if self._space is None:
            return trace
        return replace(trace, fits=trace.fits._replace(betas=self._space.restore(trace.fits.betas)))
