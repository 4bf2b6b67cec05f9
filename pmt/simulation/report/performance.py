"""Measures of an estimator's performance, each with its Monte Carlo standard error (MCSE).

Each function takes one value for each replication. NaN marks a replication that lacks the value.

References
----------
Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
Statistics in Medicine 38, 2074-2102.
"""

import math

import numpy as np
from scipy import special

from pmt.arrays import FloatArray

LEVEL = 0.95
OWN = "own"  # in the columns `interval` and `test`: the estimator gave limits, or a p-value
Outputs = dict[str, FloatArray]  # any of estimate, std_error, df, lower, upper and p_value
Measures = dict[str, float]


def _column(outputs: Outputs, name: str) -> FloatArray:
    return outputs.get(name, np.full(len(outputs["estimate"]), np.nan))


def _given(values: FloatArray) -> FloatArray:
    return values[~np.isnan(values)]


def mean(name: str, values: FloatArray) -> Measures:
    """Return the mean, and its MCSE."""
    n = len(values := _given(values))
    with np.errstate(invalid="ignore"):  # an infinite mean has no error
        error = values.std(ddof=1) / math.sqrt(n) if n > 1 else math.nan
    return {name: values.mean() if n else math.nan, f"{name}_mcse": error}


def rate(name: str, events: np.ndarray) -> Measures:
    """Return the share of events, and its binomial MCSE."""
    n = len(events := _given(events.astype(float)))
    share = events.mean() if n else math.nan
    return {name: share, f"{name}_mcse": math.sqrt(share * (1 - share) / max(n, 1))}


def empirical_se(estimates: FloatArray) -> Measures:
    """Return the standard deviation s, and an MCSE that holds for any kurtosis.

    With m4 the fourth central moment, `Var(s^2) = (m4 - s^4 (n - 3) / (n - 1)) / n`, and the delta
    method divides its root by 2 s. For normal estimates that is the usual `s / sqrt(2 (n - 1))`.
    """
    if (n := len(estimates)) < 2:
        return {"empirical_se": math.nan, "empirical_se_mcse": math.nan}
    spread = estimates.std(ddof=1)
    kurtosis = np.mean(((estimates - estimates.mean()) / (estimates.std() or 1)) ** 4)
    error = spread / 2 * math.sqrt(max(kurtosis - (n - 3) / (n - 1), 0) / n)
    return {"empirical_se": spread, "empirical_se_mcse": error}


def limits(outputs: Outputs, level: float) -> tuple[FloatArray, FloatArray]:
    """Return an estimator's own limits; or else Wald's, from t if it gives degrees of freedom."""
    df = _column(outputs, "df")
    quantile = np.full(len(df), special.ndtri(0.5 + level / 2))
    quantile[np.isfinite(df)] = special.stdtrit(df[np.isfinite(df)], 0.5 + level / 2)
    margin, estimate = quantile * _column(outputs, "std_error"), outputs["estimate"]
    lower, upper = _column(outputs, "lower"), _column(outputs, "upper")
    own = ~np.isnan(lower) & ~np.isnan(upper)
    return np.where(own, lower, estimate - margin), np.where(own, upper, estimate + margin)


def covers(lower: FloatArray, upper: FloatArray, value: float) -> FloatArray:
    """Return 1 where an interval holds the value, and 0 where not."""
    return np.where(
        np.isnan(lower) | math.isnan(value), np.nan, (lower <= value) & (value <= upper)
    )


def measures(outputs: Outputs, truth: float, null_value: float, level: float) -> Measures:
    """Return all the measures. Those that lack an output, or the `truth`, are NaN.

    A test rejects if its p-value is at most `1 - level`. Without a p-value, it rejects if the
    interval leaves out `null_value`.
    """
    estimates, variances = _given(outputs["estimate"]), _given(_column(outputs, "std_error")) ** 2
    lower, upper = limits(outputs, level)
    found = mean("mean", estimates) | mean("bias", estimates - truth)
    scale = truth or math.nan
    found |= {"relative_bias": found["bias"] / scale}
    found |= {"relative_bias_mcse": found["bias_mcse"] / abs(scale)}
    found |= empirical_se(estimates)
    variance, error = mean("variance", variances).values()
    found["model_se"] = math.sqrt(variance)
    found["model_se_mcse"] = error / (2 * math.sqrt(variance)) if variance else error
    found |= mean("mse", (estimates - truth) ** 2)
    found |= rate("coverage", covers(lower, upper, truth))
    found |= rate("bias_eliminated_coverage", covers(lower, upper, found["mean"]))
    p_values = _column(outputs, "p_value")
    by_interval = 1 - covers(lower, upper, null_value)
    rejects = np.where(np.isnan(p_values), by_interval, p_values <= round(1 - level, 12))
    found |= rate("rejection", rejects) | mean("width", upper - lower)
    counts = {"estimate": estimates, "model_se": variances, "coverage": lower, "rejection": rejects}
    return found | {f"{name}_reps": len(_given(values)) for name, values in counts.items()}
