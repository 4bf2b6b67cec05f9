"""One fit, from validated data to the chosen model: start, path, tuning, relaxation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmt import penalties, tuning
from pmt.design import Design, Sample, aliased, standardize
from pmt.losses import Loss, Transformed
from pmt.path import PathFinder, Trace, first_minimum
from pmt.problem import Problem
from pmt.relax import relax
from pmt.rho import Rho
from pmt.settings import Settings
from pmt.sharing import SharedWork
from pmt.solver import structures as s
from pmt.solver.structures import Array
from pmt.start import robust_starts

_SEEDS = 8  # lasso solutions from which a concave penalty also starts


@dataclass(frozen=True)
class Tuned:
    """A path and the choice made on it."""

    penalty: penalties.Penalty
    trace: Trace
    best: int
    criterion: Array
    criterion_se: Array | None = None
    folds_converged: bool = True


@dataclass(frozen=True)
class Fit:
    """The final model is row `row` of `final`: the chosen one, unless it was relaxed."""

    design: Design
    tuned: Tuned
    final: Trace
    row: int
    criterion: float
    aliased: Array


class Fitter:
    """Fits one loss, with one set of arguments, to one sample."""

    def __init__(self, sample: Sample, loss: Loss, settings: Settings, shared: SharedWork) -> None:
        self.sample, self.loss, self.settings, self.shared = sample, loss, settings, shared
        every = np.count_nonzero(sample.weights) == len(sample.weights)
        used = sample if every else sample.take(sample.weights > 0)
        factors, robust = settings.factors, settings.robust_scale
        self._key: tuple[object, ...] = (robust, factors.tobytes())
        self.design = shared._get(self._key, lambda: standardize(used, factors, robust))
        self._sparse = settings.alphas is None or settings.alphas[-1] > 0
        self.aliased = self._drop_aliased()
        init = settings.init if isinstance(settings.init, str) else settings.init.tobytes()
        self._key += (loss, init, settings.n_components, self._sparse)
        self.starts = shared._get(self._key, self._find_starts)
        self._scale = (loss.kappa if settings.calibrate else 1.0) * self.design.n

    def _drop_aliased(self) -> Array:
        """Unpenalized columns must be few and independent. Like R, keep the first of each set."""
        design = self.design
        if self._sparse and np.count_nonzero(design.factors) == len(design.scale):
            return np.zeros(0, int)
        unpenalized = (design.factors[1:] == 0) | (not self._sparse)
        free = 1 + np.flatnonzero((design.scale > 0) & unpenalized)
        if len(free) >= design.n_rows:
            raise ValueError(
                f"{len(free)} unpenalized columns and the intercept cannot be estimated from "
                f"{design.n_rows} rows (p >= n). Use a penalty, such as penalty='lasso'."
            )
        dropped = aliased(design, free) if len(free) > 1 else free[:0]
        if len(dropped):
            self.design = design.without(dropped)
        return dropped - 1

    def _find_starts(self) -> Array:
        init, loss = self.settings.init, self.loss
        if not isinstance(init, str):
            return self.design.to_standard(init)[None]
        if init == "intercept":
            return np.zeros((0, len(self.design.X)))
        if not loss.bounded:
            loss = Transformed(loss.family, Rho(loss.family.default_c))
        return robust_starts(Problem(self.design, loss), self.settings.n_components, self._sparse)

    def _complexity(self, criterion: str) -> float:
        return tuning.complexity(criterion, self.design, self.settings.ebic_gamma)

    def _finder(self, penalty: penalties.Penalty, starts: Array | None = None) -> PathFinder:
        if starts is None:
            starts = self.starts
            if not penalty.convex:
                price = self._complexity("aic") / self._scale
                betas = self._finder(penalties.LASSO).tune(price)[0].fits.betas
                first = np.sort(np.unique(betas != 0, axis=0, return_index=True)[1])
                last = np.append(first[1:], len(betas)) - 1  # of each support, the least shrunk
                spread = np.unique(np.geomspace(1, len(last), _SEEDS).round().astype(int))
                starts = np.vstack([starts, betas[last[np.minimum(spread, len(last) - 1)]]])
        problem = Problem(self.design, self.loss, penalty)
        return PathFinder(problem, starts, self.settings.tol, self.settings.max_iter)

    def _tune(self, penalty: penalties.Penalty) -> Tuned:
        alphas, criterion = self.settings.alphas, self.settings.criterion
        by_cv = criterion.startswith("cv")
        fixed = alphas is not None and len(alphas) == 1 and len(self.settings.penalties) == 1
        price = self._complexity("bic" if by_cv and fixed else criterion) / self._scale
        if alphas is None:
            trace, best = self._finder(penalty).tune(price)
        elif len(alphas) == 1 and not isinstance(self.settings.init, str):
            trace, best = self._finder(penalty, self.starts).descend(alphas[0]), 0
        else:
            trace = self._finder(penalty).at(np.array(alphas))
            best = first_minimum(trace.scores(price))
        if by_cv and not fixed:
            return self._cross_validate(penalty, trace)
        return Tuned(penalty, trace, best, self._scale * trace.scores(price))

    @cached_property
    def _folds(self) -> list[tuple[Array, Array]]:
        return tuning.make_folds(self.settings.cv, self.sample)

    def _cross_validate(self, penalty: penalties.Penalty, trace: Trace) -> Tuned:
        def fit(k: int) -> tuple[Array, Array]:
            fold = Fitter(
                self.sample.take(self._folds[k][0]), self.loss, self.settings, SharedWork()
            )
            fits = fold._finder(penalty).at(trace.alphas, exact=False).fits
            return fold.design.to_original(fits.betas), fits.converged

        mean, error, converged = tuning.cross_validate(self.sample, self.loss, self._folds, fit)
        best = first_minimum(mean)
        if self.settings.criterion == "cv1se":
            best = min(best, int(np.argmax(mean <= mean[best] + error[best])))
        polished = self._finder(penalty, trace.fits.betas[best][None]).descend(trace.alphas[best])
        for field, value in zip(trace.fits, polished.fits, strict=True):
            field[best] = value[0]
        return Tuned(penalty, trace, best, mean, error, bool(converged[best]))

    def _tune_all(self) -> Tuned:
        """Take the penalty (the l1 ratio) whose path holds the lowest criterion."""
        return min(map(self._tune, self.settings.penalties), key=lambda t: t.criterion.min())

    def _relax(self, tuned: Tuned) -> tuple[Trace, float]:
        problem, price = Problem(self.design, self.loss), self._complexity("ebic") / self._scale
        path, bic_price = tuned.trace.fits.betas, self._complexity("bic") / self._scale
        beta = relax(problem, path, path[tuned.best], self.starts, price, bic_price)
        fits = problem.refit(
            beta[None].copy(), s.Limits(self.settings.tol, self.settings.max_iter, 0)
        )
        final = Trace(np.zeros(1), fits._replace(df=np.array([1.0 + np.count_nonzero(beta[1:])])))
        return final, self._scale * final.scores(price)[0]

    def run(self) -> Fit:
        """Tune, and relax if asked to."""
        settings = self.settings
        if settings.criterion.startswith("cv"):
            tuned = self._tune_all()
        else:
            price = self._complexity(settings.criterion) / self._scale
            key = (self._key, settings.penalties, settings.alphas, price, self._scale)
            tuned = self.shared._get((key, settings.tol, settings.max_iter), self._tune_all)
        score = tuned.criterion[tuned.best]
        fit = Fit(self.design, tuned, tuned.trace, tuned.best, score, self.aliased)
        if settings.relax:
            final, score = self._relax(tuned)
            fit = replace(fit, final=final, row=0, criterion=score)
        return fit
