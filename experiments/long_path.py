"""An estimator whose criterion chooses on a path as long as glmnet's, which does not end early."""

import math

import numpy as np
from sklearn.base import clone

import pmt
from pmt.arrays import FloatArray

_LAST_IF_WIDE, _LAST_IF_TALL = 1e-2, 1e-4  # glmnet's last strength, as a share of its first
_LOOSE_TOL = 2e-3  # about that at which the automatic path is explored


def fit(
    X: FloatArray, y: FloatArray, regressor: str, **arguments: object
) -> tuple[float, FloatArray]:
    """Continue the automatic path of `pmt.<regressor>(**arguments)` in the same steps."""
    model = getattr(pmt, regressor)(**arguments).fit(X, y)
    alphas = model.path_.alphas
    if len(alphas) > 1:
        last = _LAST_IF_WIDE if len(X) <= X.shape[1] else _LAST_IF_TALL
        step = alphas[-1] / alphas[-2]
        missing = math.ceil(math.log(last * alphas[0] / alphas[-1], step))
        if missing > 0:
            further = alphas[-1] * step ** np.arange(1, missing + 1)
            whole = clone(model).set_params(alpha=np.append(alphas, further), tol=_LOOSE_TOL)
            if whole.fit(X, y).alpha_ < alphas[-1]:
                model = whole
    return model.intercept_, model.coef_
