"""The lowest objective that can be found at each strength."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pmt.arrays import FloatArray
from pmt.objective import penalties
from pmt.search.core.problem import Problem
from pmt.search.data.row_space import RowSpace
from pmt.search.starts.monotone import FITTED_LOSS, REJECTED_LOSS, harmless_gain
from pmt.solver import structures as s

_EXPLORATION_TOL = 0.03  # over the root of kappa n: moves the criterion by a few tenths at most
_SAME_SOLUTION = 30  # tolerances: coefficients this close belong to one minimum
_CRITERION_TIE = 1e-7  # relative, in the criterion
_VERY_TALL = 100_000  # rows beyond which the errors are so small that every other strength will do
_APPROACH_STRIDE = 3  # a fixed strength is approached over every third automatic one

# The path ends when the criterion is this many degrees of freedom's price above its best. The
# first columns enter heavily shrunk and seem not to pay, so the empty model gets a wider margin.
_END_MARGIN, _EMPTY_MARGIN = 2.0, 5.0
_SATURATION = 0.9  # of n: with more df, a fit interpolates and the criterion means nothing
_NEVER = s.StopRule(
    price=0.0, margin=0.0, empty_margin=0.0, full_df=0.0, saturated_df=0.0, earliest=2**62
)

# A fit that needs more than the usual steps is crawling, and then strides after every few.
_USUAL_STEPS, _STEPS_PER_STRIDE = 50, 3
_STRIDES = np.append(0, 2.0 ** np.arange(-2, 10))

_USEFUL_GAIN = 1.0  # a start must gain more over the empty model than a useless column does
_BELOW_CROSSING = 0.5  # a start is first solved this far below the strength at which it ties

# Two starts lead to different minima if one fits this many rows, or this share, that the other
# rejects.
_DISTINCT_ROWS, _DISTINCT_SHARE = 3, 0.02


@dataclass(frozen=True)
class Trace:
    """Solutions on the standardized scale, by falling strength."""

    alphas: FloatArray
    fits: s.Solutions

    def scores(self, price: float) -> FloatArray:
        """Return the criterion `mean loss + price * df`."""
        return self.fits.loss + price * self.fits.df

    def take(self, rows: slice) -> "Trace":
        """Return some of the strengths."""
        return Trace(self.alphas[rows], self.fits.take(rows))


def first_minimum(scores: FloatArray) -> int:
    """Return the strongest penalty whose score ties with the lowest."""
    lowest = scores.min()
    return int((scores <= lowest + _CRITERION_TIE * abs(lowest)).argmax())


def _distinct(problem: Problem, starts: FloatArray) -> FloatArray:
    """Keep a start only if it fits some of the rows that each earlier one rejects.

    Without selection, the local minima differ only in which rows they give up on.
    """
    if not problem.loss.bounded:
        return starts
    data, kept = problem.data, [0]
    losses = np.array([problem.rows(start)[s.VALUE] for start in starts])
    for candidate in range(1, len(starts)):
        rejected_before = losses[kept] > REJECTED_LOSS
        fitted_now = losses[candidate] < FITTED_LOSS
        rescued = rejected_before & fitted_now
        is_many = rescued @ data.weights > min(_DISTINCT_SHARE, _DISTINCT_ROWS / data.n)
        has_wild_row = (rescued & ~data.tame & (data.weights > 0)).any(axis=1)  # one can move a fit
        if (is_many | has_wild_row).all():
            kept.append(candidate)
    return starts[kept]


def _stride(problem: Problem, alpha: float, earlier: FloatArray, beta: FloatArray) -> FloatArray:
    """Go on along the line from `earlier` as far as pays, as in the method of parallel tangents.

    Reweighted steps zigzag down a narrow valley, such as RQL's among enormous counts.
    """
    betas = beta + _STRIDES[:, None] * (beta - earlier)
    betas[betas * beta <= 0] = 0.0  # a coefficient stops at zero
    values = problem.inspect(betas, alpha)
    return betas[np.nanargmin(values.loss + values.penalty)].copy()


class PathFinder:
    """Traces one problem from the empty model and from each start, and keeps the best of them."""

    def __init__(
        self, problem: Problem, starts: FloatArray, *, scale: float, tol: float, max_iter: int
    ) -> None:
        """`scale` times the mean loss is on the scale of a deviance."""
        self._scale = scale
        data, self._space = problem.data, None
        if len(starts) > 1 and not problem.penalty.selects:
            starts = _distinct(problem, starts)
        self._start_sizes = (starts != 0).sum(axis=1)
        if problem.penalty == penalties.RIDGE and data.p > data.n_rows:
            self._space = RowSpace(data)
            problem = Problem(self._space.data, problem.loss, problem.penalty)
            starts = self._space.rotate(starts) if len(starts) else starts
        self._problem = problem
        self._tight = s.Limits(tol=tol, max_iter=max_iter, max_members=len(problem.data.X))
        self._loose = self._tight._replace(tol=max(tol, _EXPLORATION_TOL / math.sqrt(scale)))
        self._empty = problem.empty_model(self._tight)
        self._starts = starts.reshape(len(starts), len(self._empty))
        self._full_df = float(min(data.p + 1, data.n_rows))
        self._saturated_df = _SATURATION * data.n_rows if data.p >= data.n_rows else math.inf

        values = problem.inspect(np.concatenate([self._empty[None], self._starts]), gradients=True)
        empty_loss, *self._start_losses = values.loss.tolist()
        # For each useful start, the strength below which it beats the empty model.
        self._crossings = {
            start: (empty_loss - loss) / penalty
            for start, loss in enumerate(self._start_losses)
            if scale * (empty_loss - loss) > _USEFUL_GAIN
            and (penalty := float(values.penalty[1 + start])) > 0
        }
        self._ladder = problem.penalty.ladder(
            gradient=float(np.abs(values.gradients[0] * problem.data.inverse_factors).max()),
            curvature=float(values.curvature[0]),
            columns=max(float(data.inverse_factors.sum()), 1.0),
            n=data.n,
            crossings=list(self._crossings.values()),
        )
        if data.n_rows > _VERY_TALL and problem.penalty.selects:
            self._ladder = self._ladder[::2].copy()

    def _sweep(
        self,
        trace: Trace,
        beta: FloatArray,
        first: int,
        direction: int,
        rule: s.StopRule,
        limits: s.Limits,
    ) -> int:
        return self._problem.sweep(
            trace.alphas,
            trace.fits,
            beta,
            first=first,
            direction=direction,
            rule=rule,
            limits=limits,
        )

    def _carry(
        self, trace: Trace, beta: FloatArray, at: int, rule: s.StopRule, limits: s.Limits
    ) -> None:
        """Solve from `beta` at one strength; if that is a new minimum, follow it down and up."""
        beta = beta.copy()
        improved = self._sweep(trace, beta, at, direction=0, rule=rule, limits=limits)
        if improved or np.abs(beta - trace.fits.betas[at]).max() >= _SAME_SOLUTION * limits.tol:
            self._sweep(trace, beta.copy(), at + 1, direction=1, rule=rule, limits=limits)
            self._sweep(trace, beta, at - 1, direction=-1, rule=rule, limits=limits)

    def _explore(self, alphas: FloatArray, rule: s.StopRule, limits: s.Limits) -> Trace:
        trace = Trace(alphas, s.Solutions.starting_at(np.empty((len(alphas), len(self._empty)))))
        self._sweep(trace, self._empty.copy(), first=0, direction=1, rule=rule, limits=limits)
        for start, crossing in self._crossings.items():
            last = self._length(trace, rule, limits) - 1
            at = min(int(np.count_nonzero(alphas > _BELOW_CROSSING * crossing)), last)
            self._carry(trace, self._starts[start], at, rule, limits)
        return trace

    def _length(self, trace: Trace, rule: s.StopRule, limits: s.Limits) -> int:
        """Return the number of strengths on the path, extending it if it now ends later."""
        while (length := self._problem.path_length(trace.fits, rule)) <= 0:
            needed = -length
            beta = (trace.fits.betas[needed - 1] if needed else self._empty).copy()
            if not self._sweep(trace, beta, needed, direction=1, rule=rule, limits=limits):
                raise FloatingPointError("The objective overflowed. Rescale X, y or the offset.")
        return length

    def _stop_rule(self, price: float) -> s.StopRule:
        earliest = 0  # the path goes on until the best start has had its chance
        if self._crossings:
            scores = self._start_losses + price * self._start_sizes
            leader = min(self._crossings, key=lambda start: scores[start])
            earliest = int(np.count_nonzero(self._ladder > self._crossings[leader]))
        return s.StopRule(
            price=price,
            margin=_END_MARGIN,
            empty_margin=_EMPTY_MARGIN,
            full_df=self._full_df,
            saturated_df=self._saturated_df,
            earliest=earliest,
        )

    def _overdue(self, chosen: FloatArray, price: float) -> tuple[int, int]:
        """Return a start that the path has not reached, and where on the ladder it would win.

        The place is -1 if no start has a `harmless_gain` over `chosen`.
        """
        problem, latest = self._problem, (0, -1)
        for start, beta in enumerate(self._starts if problem.loss.bounded else ()):
            if gain := harmless_gain(problem, chosen, beta, price=price, scale=self._scale):
                dearer = np.diff(problem.inspect(np.array([chosen, beta])).penalty)[0]
                crossing = gain / dearer if dearer > 0 else math.inf
                at = int(np.count_nonzero(self._ladder[:-1] > _BELOW_CROSSING * crossing))
                latest = max(latest, (start, at), key=lambda pair: pair[1])
        return latest

    def tune(self, price: float) -> tuple[Trace, int]:
        """Trace the automatic path until the criterion has clearly turned; return its minimum."""
        rule = self._stop_rule(price)
        trace, tried = self._explore(self._ladder, rule, self._loose), set()
        while True:
            length = self._length(trace, rule, self._loose)
            best = first_minimum(trace.scores(price)[:length])
            if not len(self._starts):
                break
            if best in tried:
                start, at = self._overdue(trace.fits.betas[best], price)
                if at <= rule.earliest:
                    break
                rule = rule._replace(earliest=at)
                self._length(trace, rule, self._loose)
                self._carry(trace, self._starts[start], at, rule, self._loose)
                continue
            tried.add(best)
            for beta in self._starts:
                self._carry(trace, beta, best, rule, self._loose)
        self._polish(trace, best)
        return self._restore(trace.take(slice(length))), best

    def _polish(self, trace: Trace, at: int) -> None:
        """Solve to the user's tolerance. A solver that crawls is helped along."""
        beta, explored, steps = trace.fits.betas[at].copy(), trace.fits.n_iter[at], 0
        visited, chunk = [beta.copy()] * 2, _USUAL_STEPS
        while True:
            limits = self._tight._replace(max_iter=min(chunk, self._tight.max_iter - steps))
            trace.fits.objective[at] = np.inf
            self._sweep(trace, beta, at, direction=0, rule=_NEVER, limits=limits)
            steps += int(trace.fits.n_iter[at])
            is_stuck = trace.fits.n_iter[at] < limits.max_iter
            if trace.fits.converged[at] or is_stuck or steps >= self._tight.max_iter:
                break
            earlier, visited, chunk = visited[0], [visited[1], beta.copy()], _STEPS_PER_STRIDE
            beta = _stride(self._problem, trace.alphas[at], earlier, beta)
        trace.fits.n_iter[at] = explored + steps

    def at(self, alphas: FloatArray, exact: bool = True) -> Trace:
        """Solve at each of these falling strengths, approaching them down the automatic path."""
        approach = self._ladder[self._ladder > alphas[0]] if alphas[0] > 0 else alphas[:0]
        approach = approach[::_APPROACH_STRIDE]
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
