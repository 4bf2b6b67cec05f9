"""One fit, from validated data to the chosen model: start, path, tuning, relaxation."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pmt._kernels.solver.structures import Limits
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting import progress
from pmt.fitting.inputs import memory
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Settings
from pmt.fitting.objective import moments
from pmt.fitting.objective.losses import Likelihood, Loss, is_mt, mt_loss
from pmt.fitting.objective.penalties import LASSO, Penalty
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.data.scaling import standardize, without_wild_cells
from pmt.fitting.search.data.standardized import Standardized, aliased
from pmt.fitting.search.penalized import tuning
from pmt.fitting.search.penalized.path import PathFinder, Trace, first_minimum
from pmt.fitting.search.problem import Problem
from pmt.fitting.search.starts.monotone import rescuing_starts
from pmt.fitting.search.starts.sensitivity import robust_starts
from pmt.fitting.search.subsets.relax import relax

_LASSO_STARTS = 8  # lasso solutions from which a concave penalty also starts
_PILOT_KAPPA_RATIO = 2.0  # within this factor of the final one, a pilot is accurate enough to keep


@dataclass(frozen=True)
class Tuned:
    """A path and the choice made on it."""

    penalty: Penalty
    trace: Trace
    best: int
    criterion: FloatArray
    criterion_se: FloatArray | None = None
    folds_converged: bool = True


@dataclass(frozen=True)
class TunedFit:
    """`final` holds one solution: the chosen one of the path, unless it was relaxed."""

    data: Standardized
    tuned: Tuned
    final: Trace
    criterion: float
    starts: FloatArray
    kappa: float
    aliased: IntArray  # columns of the user's X

    @property
    def beta(self) -> FloatArray:
        """The final coefficients, on the standardized scale."""
        return self.final.fits.betas[0]


class Fitter:
    """Fits one loss, with one set of arguments, to one sample."""

    def __init__(self, sample: Sample, loss: Loss, settings: Settings, memo: Memo) -> None:
        self.sample, self.loss, self.settings, self.memo = sample, loss, settings, memo
        self._key: tuple[object, ...] = (settings.robust_scale, settings.factors.tobytes())
        self.data = memo.recall(self._key, partial(self._standardize, settings.robust_scale))
        init = settings.init if isinstance(settings.init, str) else settings.init.tobytes()
        self._key += (loss, init, settings.n_components, settings.always_penalized)
        if init != "sensitivity":
            self._key += (settings.tol, settings.max_iter)
        self.wild_cells = self.data.wild_cells
        self._tamed_fits: FloatArray | None = None
        if settings.always_penalized and self.data.wild_cells.size:
            self.data, self._tamed_fits = memo.recall((self._key, "wild"), self._screen_wild_cells)
        self.aliased = self._drop_aliased()
        self.starts, self.kappa, self._pilot = memo.recall(self._key, self._start_and_calibrate)

    @property
    def _scale(self) -> float:
        """The factor of the mean loss in the criteria."""
        kappa = self.kappa / self.settings.dispersion
        return (kappa if self.settings.calibrate else 1.0) * self.data.n

    @cached_property
    def _used(self) -> Sample:
        """The rows that have weight."""
        sample = self.sample
        return sample if sample.weights.all() else sample.take(sample.weights > 0)

    def _standardize(self, robust: bool) -> Standardized:
        scale = partial(standardize, self._used, factors=self.settings.factors, robust=robust)
        return self.memo.recall_of_columns(self._key, scale).with_responses(self._used.y)

    def _fit_without_wild_cells(self) -> FloatArray:
        """Return a lasso's starts and then its solution, on the scale of the user's columns."""
        is_robust = self.loss.bounded or str(self.settings.init) == "sensitivity"
        init = "sensitivity" if is_robust else "intercept"
        settings = replace(self.settings.as_pilot(), init=init, robust_scale=False)
        pilot = Fitter(without_wild_cells(self._used, self.data), self.loss, settings, Memo()).run()
        return pilot.data.to_original(np.vstack([pilot.starts, pilot.beta]))

    def _screen_wild_cells(self) -> tuple[Standardized, FloatArray]:
        """Let a fit without the wild cells find the starts, and the columns that matter.

        Only those columns keep their robust scale. In a useless column, it would let a wild cell
        fit its own row almost without penalty.
        """
        fits, factors = self._fit_without_wild_cells(), self.settings.factors
        matters = fits[[0, -1], 1:].any(axis=0) | (factors == 0)
        return standardize(self._used, factors=factors, robust=matters), fits

    def _drop_aliased(self) -> IntArray:
        """Unpenalized columns must be few and independent. Like R, keep the first of each set."""
        data, penalized = self.data, self.settings.always_penalized
        if penalized and np.count_nonzero(data.factors) == len(data.scale):
            return np.zeros(0, int)
        unpenalized = (data.factors[1:] == 0) | (not penalized)
        free = 1 + np.flatnonzero((data.scale > 0) & unpenalized)
        if len(free) >= max(data.n_rows, data.n):
            raise ValueError(
                f"{len(free)} unpenalized columns and the intercept cannot be estimated from "
                f"{data.n_rows} rows (p >= n). Use a penalty, such as penalty='lasso'."
            )
        memory.require(
            4 * len(free) ** 2, f"A fit of {len(free):,} unpenalized columns", "Use a lasso."
        )
        dropped = aliased(data, free) if len(free) > 1 else free[:0]
        if len(dropped):
            self.data = data.without(dropped)
        return dropped - 1

    def _start_and_calibrate(self) -> tuple[FloatArray, float, Trace | None]:
        """Return the starts; kappa at a pilot fit that no penalty bears on; and any path to it."""
        settings, problem = self.settings, Problem(self.data, self.loss)
        if not isinstance(settings.init, str):
            starts = self.data.to_standard(settings.init)[None]
            return starts, *self._kappa_at_lasso(problem, starts)
        if settings.init == "intercept":
            starts = np.zeros((0, len(self.data.X)))
            return starts, *self._kappa_at_lasso(problem, starts)
        mt = problem if is_mt(self.loss) else Problem(self.data, mt_loss(self.loss.family))
        if self._tamed_fits is not None:
            starts = np.array([self.data.to_standard(beta) for beta in self._tamed_fits])
        else:
            starts = robust_starts(
                Problem(self.data.subsample, mt.loss),
                components=settings.n_components,
                sparse=settings.always_penalized,
            )
        progress.say("monotone start")
        pilots = np.concatenate([starts[:1], rescuing_starts(mt, starts)])
        pilot = pilots[mt.mean_losses(pilots).argmin()]
        return np.concatenate([starts, pilots[1:]]), problem.kappa(pilot), None

    def _kappa_at_lasso(self, problem: Problem, starts: FloatArray) -> tuple[float, Trace | None]:
        """Without a robust start, the pilot is a lasso that is calibrated at the empty model."""
        if isinstance(self.loss, Likelihood):
            return moments.large_count_kappa(self.loss), None
        tol, max_iter = self.settings.tol, self.settings.max_iter
        first = problem.kappa(problem.empty_model(Limits(tol, max_iter)))
        finder = PathFinder(problem, starts, scale=first * self.data.n, tol=tol, max_iter=max_iter)
        price = tuning.complexity("ebic", self.data, gamma=1.0) / (first * self.data.n)
        trace, best = finder.tune(price, exact=False)
        kappa = problem.kappa(trace.fits.betas[best])
        return kappa, trace if kappa < _PILOT_KAPPA_RATIO * first and not len(starts) else None

    def _price(self, criterion: str) -> float:
        """Return what one degree of freedom costs, in mean loss."""
        return tuning.complexity(criterion, self.data, self.settings.ebic_gamma) / self._scale

    def _lasso_starts(self) -> FloatArray:
        """Return the least shrunk lasso solution of several supports, most of them small."""
        trace, _ = self.finder(LASSO).tune(self._price("aic"))
        betas = trace.fits.betas
        first = np.sort(np.unique(betas != 0, axis=0, return_index=True)[1])
        last = np.append(first[1:], len(betas)) - 1
        places = np.unique(np.geomspace(1, len(last), _LASSO_STARTS).round().astype(int))
        return betas[last[np.minimum(places, len(last) - 1)]]

    def finder(self, penalty: Penalty, starts: FloatArray | None = None) -> PathFinder:
        """Return the search along a penalty's path; by default, from every start."""
        if starts is None:
            starts = self.starts
            if not penalty.convex:
                starts = np.vstack([starts, self._lasso_starts()])
        problem = Problem(self.data, self.loss, penalty)
        return PathFinder(
            problem,
            starts,
            scale=self.kappa / self.settings.dispersion * self.data.n,
            tol=self.settings.tol,
            max_iter=self.settings.max_iter,
        )

    def _tune(self, penalty: Penalty) -> Tuned:
        settings = self.settings
        progress.say("path")
        nothing_to_tune = settings.has_one_strength and len(settings.penalties) == 1
        skips_folds = settings.cross_validates and nothing_to_tune
        price = self._price("bic" if skips_folds else settings.criterion)
        if settings.alphas is None:
            trace, best = self.finder(penalty).tune(
                price, self._pilot if penalty == LASSO else None
            )
        elif settings.has_one_strength and not isinstance(settings.init, str):
            trace, best = self.finder(penalty, self.starts).descend(settings.alphas[0]), 0
        else:
            trace = self.finder(penalty).at(np.array(settings.alphas))
            best = first_minimum(trace.scores(price))
        if settings.cross_validates and not nothing_to_tune:
            return self._cross_validate(penalty, trace)
        return Tuned(penalty, trace, best, criterion=self._scale * trace.scores(price))

    @cached_property
    def _folds(self) -> list[tuning.Fold]:
        return tuning.make_folds(self.settings.cv, self.sample)

    def _cross_validate(self, penalty: Penalty, trace: Trace) -> Tuned:
        def fit(training: Sample) -> tuple[FloatArray, Mask]:
            fold = Fitter(training, self.loss, self.settings, Memo())
            fits = fold.finder(penalty).at(trace.alphas, exact=False).fits
            return fold.data.to_original(fits.betas), fits.converged

        mean, error, converged = tuning.cross_validate(
            self.sample, self.loss, self._folds, fit, self.settings.n_jobs
        )
        best = first_minimum(mean)
        if self.settings.criterion == "cv1se":
            best = min(best, int(np.argmax(mean <= mean[best] + error[best])))
        polished = self.finder(penalty, trace.fits.betas[best][None]).descend(trace.alphas[best])
        for field, value in zip(trace.fits.fields, polished.fits.fields, strict=True):
            field[best] = value[0]
        return Tuned(
            penalty,
            trace,
            best,
            criterion=mean,
            criterion_se=error,
            folds_converged=bool(converged[best]),
        )

    def _tune_all(self) -> Tuned:
        """Take the penalty (the l1 ratio) whose path holds the lowest criterion."""
        return min(map(self._tune, self.settings.penalties), key=lambda t: t.criterion.min())

    def _relax(self, fit: TunedFit) -> TunedFit:
        progress.say("relaxation")
        problem, price = Problem(self.data, self.loss), self._price("ebic")
        beta = relax(
            problem,
            path=fit.tuned.trace.fits.betas,
            chosen=fit.beta,
            starts=self.starts,
            price=price,
            bic_price=self._price("bic"),
        )
        limits = Limits(tol=self.settings.tol, max_iter=self.settings.max_iter)
        fits = problem.refit(beta[None].copy(), limits)
        fits.df[0] = 1 + np.count_nonzero(beta[1:])
        final = Trace(alphas=np.zeros(1), fits=fits)
        return replace(fit, final=final, criterion=self._scale * final.scores(price)[0])

    def run(self) -> TunedFit:
        """Tune, and relax if asked to."""
        settings = self.settings
        if settings.cross_validates:
            fit = self._choice(self._tune_all())
            return self._relax(fit) if settings.relax else fit
        path = (settings.penalties, settings.alphas, settings.tol, settings.max_iter)
        key = (self._key, path, self._price(settings.criterion), self._scale, settings.dispersion)
        fit = self._choice(self.memo.recall(key, self._tune_all))
        if settings.relax:
            return self.memo.recall((key, self._price("ebic")), partial(self._relax, fit))
        return fit

    def _choice(self, tuned: Tuned) -> TunedFit:
        return TunedFit(
            data=self.data,
            tuned=tuned,
            final=tuned.trace.take(slice(tuned.best, tuned.best + 1)),
            criterion=tuned.criterion[tuned.best],
            starts=self.starts,
            kappa=self.kappa,
            aliased=self.aliased,
        )
