"""The lowest objective that can be found at each strength."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pmt._kernels.loops import path
from pmt._kernels.loops.residuals import distinct_starts
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, Mask
from pmt.fitting.objective import penalties
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.row_space import RowSpace
from pmt.fitting.search.problem import Problem

_EXPLORATION_TOL = 0.03  # over the root of kappa n: moves the criterion by a few tenths at most
_VERY_TALL = 100_000  # rows beyond which the errors are so small that every other strength will do
_APPROACH_STRIDE = 3  # a fixed strength is approached over every third automatic one
_FURTHER_STRENGTHS = 4  # that a path takes when it has ended too early
_SCREENING = 0.25  # the least variance of a score, as a share of that of a typical column
_SATURATION = 0.9  # of n: with more df, a fit interpolates and the criterion means nothing
# At a regular minimum of the criterion, a ridge penalty is half of the price of the df. Far below
# that, the loss falls only since the fit separates the zeros, and its df have stopped rising.
_RESTRAINT = 1 / 8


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
    return int((scores <= lowest + path.CRITERION_TIE * abs(lowest)).argmax())


class PathFinder:
    """Traces one problem from the empty model and from each start, and keeps the best of them."""

    def __init__(
        self, problem: Problem, starts: FloatArray, *, scale: float, tol: float, max_iter: int
    ) -> None:
        """`scale` times the mean loss is on the scale of a deviance."""
        self._scale = scale
        data, self._space = problem.data, None
        if len(starts) > 1 and problem.loss.bounded and not problem.penalty.selects:
            starts = starts[distinct_starts(problem.bound, starts, data.tame)]
        self._sizes = [np.count_nonzero(start) for start in starts]
        if problem.penalty == penalties.RIDGE and data.p > data.n_rows:
            self._space = data.remember_of_columns(RowSpace, lambda: RowSpace(data))
            problem = Problem(self._space.sample(data.y), problem.loss, problem.penalty)
            starts = self._space.rotate(starts) if len(starts) else starts
        self._problem = problem
        self._tight = s.Limits(tol=tol, max_iter=max_iter, max_members=len(problem.data.X))
        self._loose = self._tight._replace(tol=max(tol, _EXPLORATION_TOL / math.sqrt(scale)))
        self._empty = problem.empty_model(self._tight)
        self._starts = starts.reshape(len(starts), len(self._empty))
        self._survey = found = path.survey(problem.bound, self._empty, self._starts, scale)
        self._ladder = problem.penalty.ladder(
            gradient=found.gradient,
            curvature=found.curvature,
            columns=max(data.penalized_columns, 1.0),
            n=data.n,
            crossings=[crossing for crossing in found.crossings.tolist() if crossing],
            heaviest=float(data.factors.max()),
        )
        if data.n_rows > _VERY_TALL and problem.penalty.selects:
            self._ladder = self._ladder[::2].copy()
        self._full_df = float(min(data.p + 1, data.n_rows))
        self._saturated_df = _SATURATION * data.n_rows if data.p >= data.n_rows else math.inf

    def _route(self, alphas: FloatArray, price: float | None = None) -> path.Route:
        """Without a `price`, the path never ends early."""
        earliest = len(alphas) if price is None else self._where_best_start_wins(price)
        return path.Route(
            problem=self._problem.bound,
            alphas=alphas,
            path=s.Solutions.starting_at(np.empty((len(alphas), len(self._empty)))),
            empty=self._empty,
            starts=self._starts,
            crossings=self._survey.crossings,
            scale=self._scale,
            price=price or 0.0,
            earliest=earliest,
            full_df=self._full_df,
            saturated_df=self._saturated_df,
        )

    def _where_best_start_wins(self, price: float) -> int:
        """Return the first strength at which the most promising start beats the empty model."""
        starts = zip(self._survey.losses.tolist(), self._sizes, self._survey.crossings, strict=True)
        useful = [(loss + price * size, crossing) for loss, size, crossing in starts if crossing]
        return int(np.count_nonzero(self._ladder > min(useful)[1])) if useful else 0

    def _holds_back(self, route: path.Route, at: int) -> bool:
        """Tell whether the penalty at this strength holds back a column that clearly matters.

        The test is the score statistic `(sum u x)^2 / sum (u x)^2`, for the rows' slopes u, against
        EBIC's price. No penalty factor or dispersion bears on it, and a few outliers cannot make it
        large. A ridge holds back every column alike, unless their factors differ.
        """
        problem, data = self._problem, self._problem.data
        if not problem.penalty.selects and data.has_even_factors:
            return False
        gradient, price = problem.gradient(route.path.betas[at]), math.log(data.n * max(data.p, 1))
        squares = problem.bound.w.rows[s.SLOPE] ** 2 / np.maximum(data.weights * data.n, 1e-300)
        (likely,) = (gradient**2 > _SCREENING * price * squares.sum()).nonzero()
        if not len(likely):
            return False
        variances = sparse_columns.squares(data.X[likely], squares)
        return bool((gradient[likely] ** 2 > price * variances).any())

    def _loose_fits(self, trace: Trace, price: float) -> Mask:
        """Mark the fits with over half of the possible df that their ridge hardly restrains."""
        fits = trace.fits
        is_slight = fits.objective - fits.loss < _RESTRAINT * price * (fits.df - fits.df[0])
        return is_slight & (fits.df > self._full_df / 2)

    def tune(
        self, price: float, known: Trace | None = None, *, exact: bool = True
    ) -> tuple[Trace, int]:
        """Trace the automatic path until the criterion has clearly turned; return its minimum.

        The beginning of the path may be `known`. If `exact`, the minimum is solved to `tol`.
        """
        route, call = self._route(self._ladder, price), self._problem.call
        for field, values in (
            zip(route.path.fields, known.fits.fields, strict=True) if known else ()
        ):
            field[: len(values)] = values
        length, best = call(path.tune, route, self._loose)
        was_held = False
        while route.earliest < length < len(route.alphas):
            is_held = self._holds_back(route, length - 1)
            if not (is_held or was_held):  # a column that was just let in needs time to pay
                break
            route, was_held = replace(route, earliest=length + _FURTHER_STRENGTHS), is_held
            length, best = call(path.tune, route, self._loose)
        trace = Trace(route.alphas, route.path).take(slice(length))
        if not self._problem.penalty.selects and (is_loose := self._loose_fits(trace, price))[best]:
            trace = trace.take(slice(is_loose.argmax()))
            best = first_minimum(trace.scores(price))
        if exact:
            call(path.polish, route, best, self._tight)
        return self._restore(trace), best

    def at(self, alphas: FloatArray, exact: bool = True) -> Trace:
        """Solve at each of these falling strengths, approaching them down the automatic path."""
        approach = self._ladder[self._ladder > alphas[0]] if alphas[0] > 0 else alphas[:0]
        approach = approach[::_APPROACH_STRIDE]
        route, call = self._route(np.append(approach, alphas)), self._problem.call
        limits = self._tight if exact else self._loose
        call(path.explore, route, limits)
        for at in sorted({len(approach), len(route.alphas) - 1}):
            for start in range(len(self._starts)):
                call(path.carry, route, start, at, limits)
        return self._restore(Trace(route.alphas, route.path).take(slice(len(approach), None)))

    def descend(self, alpha: float) -> Trace:
        """Solve at one strength from the first start alone."""
        route = self._route(np.array([alpha]))
        route.path.betas[0] = self._starts[0]
        self._problem.call(path.polish, route, 0, self._tight)
        return self._restore(Trace(route.alphas, route.path))

    def _restore(self, trace: Trace) -> Trace:
        if self._space is None:
            return trace
        return Trace(trace.alphas, replace(trace.fits, betas=self._space.restore(trace.fits.betas)))
