"""What the averaged model finds in a wide table, where tests have little power."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from pmt.analysis.findings import FALSE_DISCOVERY_RATE, Discoveries
from pmt.analysis.model.rows import DistinctRows
from pmt.arrays import Mask
from pmt.estimators.robust_count import RobustCountRegressor
from pmt.estimators.robust_regressor import RobustRegressor
from pmt.estimators.sharing import SharedWork
from pmt.fitting.objective.families import Binomial, Poisson
from pmt.tables.dataset import levels_of

_FOLDS = 5


def discoveries(data: DistinctRows, *, is_binary: bool) -> Discoveries:
    """Fit the estimator, and find the share of the deviance that it explains in five folds.

    The deviance is Poisson's or Bernoulli's, and that of one mean for all the rows is the whole.
    The rows that the estimator sets aside are not counted, nor those with a level that the other
    folds lack.
    """
    table, family = data.table[sorted(data.table)], Binomial() if is_binary else Poisson()
    is_usable = (data.y <= 1) | (not is_binary)

    def fitted(rows: Mask) -> RobustRegressor:
        shared = SharedWork()
        shared.examines_fits = False
        model = RobustRegressor(family=family) if is_binary else RobustCountRegressor()
        arrays = (array[rows] for array in (data.y, data.units.counts, data.offset))
        return model.fit(table[rows], *arrays, shared=shared)

    folds, deviances = np.arange(len(data.y)) % _FOLDS, np.zeros(2)
    with warnings.catch_warnings(action="ignore"):  # the answer has cautions of its own
        model, weights = fitted(is_usable), data.units.counts * is_usable
        weights[is_usable] *= model.robust_weights_ >= 0.5
        for fold in np.unique(folds[weights > 0]):
            is_held, is_used = (folds == fold) & (weights > 0), (folds != fold) & is_usable
            for name in levels_of(table):
                is_held &= table[name].isin(table[name][is_used]).to_numpy()
            events = weights * is_used @ data.y
            if not (is_held.any() and events and np.ptp(data.y[is_used])):
                continue
            rate, offset = events / (weights * is_used @ np.exp(data.offset)), data.offset[is_held]
            means = fitted(is_used).predict(table[is_held], offset)
            both = np.clip([means, rate * np.exp(offset)], 1e-12, 1 - 1e-12 if is_binary else None)
            etas = special.logit(both) if is_binary else np.log(both)
            deviances += [weights[is_held] @ family.deviance(data.y[is_held], eta) for eta in etas]
    names = model.discoveries(FALSE_DISCOVERY_RATE)
    probabilities = model._variable_inclusion()[names].to_numpy()
    return Discoveries(
        variables=pd.DataFrame({"variable": names, "probability": probabilities}),
        explained=float(1 - deviances[0] / deviances[1]) if deviances[1] else 0.0,
        estimator=model,
    )
