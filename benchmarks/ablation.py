"""What each stage of RobustCountRegressor buys: a study in which one at a time is switched off."""

import contextlib
import functools
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd

import pmt
from benchmarks import ablation_designs as designs
from benchmarks.common import SEED, publish
from pmt.fitting.averaging import averaged_fit as averaging
from pmt.fitting.counts import count_fit
from pmt.fitting.counts.count_fit import CountFitter
from pmt.fitting.counts.distribution import DistributionSearch
from pmt.simulation import Study

REPS = 10
_STORE = "results/raw/_ablation"  # kept, so that the study can be resumed


def _from_the_empty_model(fitter: CountFitter) -> object:
    empty = count_fit.Problem(fitter.data, fitter.mt.loss).intercepts()[0]
    return fitter.selection.fit_from(fitter.mixture, empty)


def _only_the_start(
    stages: averaging.Stages, sampler: averaging.Sampler, dependence: object
) -> tuple:
    posterior, beta = next(sampler.posteriors(dependence)), stages.start.beta
    return posterior, replace(stages.plain(posterior, beta), beta=beta), True


# Each variant's arguments, and what it replaces.
VARIANTS: dict[str, tuple[dict[str, object], tuple[object, str, object] | None]] = {
    "whole": ({}, None),
    "1: no robust start": ({}, (CountFitter, "start", _from_the_empty_model)),
    "1: no relaxed MT": ({}, (count_fit, "_WIDE_ROWS_PER_COLUMN", 0)),
    "3: no guard": ({"guard": False}, None),
    "4: no distribution": ({}, (DistributionSearch, "is_worthwhile", lambda self, fit: False)),
    "no averaging": ({}, (averaging, "_average", _only_the_start)),
}


def loss(sample: designs.Sample, variant: str) -> float:
    arguments, replaced = VARIANTS[variant]
    with mock.patch.object(*replaced) if replaced else contextlib.nullcontext():
        model = pmt.RobustCountRegressor(zeros=sample.zeros, tol=1e-5, **arguments)
        with warnings.catch_warnings(action="ignore"):
            model.fit(sample.X, sample.y, offset=sample.offset)
    return sample.loss(np.append(model.intercept_, model.coef_))


def oracle_loss(sample: designs.Sample) -> float:
    return sample.loss(sample.oracle)


def measure(reps: int = REPS) -> dict[str, pd.DataFrame]:
    estimators: dict[str, object] = {
        name: functools.partial(loss, variant=name) for name in VARIANTS
    }
    estimators["oracle"] = oracle_loss
    study = Study(designs.draw, designs.cells(), estimators, reps=reps, seed=SEED, out=_STORE)
    summary = study.run("all").summary()
    ratios = designs.over_oracle(summary)
    whole = ratios.pop("whole")
    by_family = whole.groupby("family", sort=False).agg(cells="size", median="median", worst="max")
    factors = np.exp(np.log(ratios.div(whole, axis=0)).groupby("family", sort=False).mean())
    return {
        f"The whole estimator's error over the oracle's, in {reps} replications of each cell; "
        f"{summary['failures'].sum()} fits failed. The error is the coefficients' MSE, and the "
        "oracle is ML on the true columns of the clean sample, without a zero part. On the real "
        "tables they are the held-out deviance, and negative binomial ML.": by_family.reset_index(),
        "The factor by which the error grows without one stage: the geometric mean over each "
        "family's cells.": factors.reset_index(),
    }


if __name__ == "__main__":
    publish("ablation", measure)
