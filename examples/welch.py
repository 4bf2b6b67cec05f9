"""Student's t test against Welch's, when the smaller group may vary more.

Run it as `python examples/welch.py`, or as `pmt run --config-dir examples setting=welch out=welch`.
"""

import numpy as np

from pmt.simulation import Study

Samples = tuple[np.ndarray, np.ndarray]


def draw(rng: np.random.Generator, n: int, sd: float, effect: float) -> Samples:
    """The control group has three times the rows of the treated one, and unit variance."""
    return rng.normal(0, 1, 3 * n), rng.normal(effect, sd, n)


def student(data: Samples) -> dict[str, float]:
    """Pool the two variances."""
    control, treated = data
    df = len(control) + len(treated) - 2
    pooled = (len(control) * control.var() + len(treated) * treated.var()) / df
    error = np.sqrt(pooled * (1 / len(control) + 1 / len(treated)))
    return {"estimate": treated.mean() - control.mean(), "std_error": error, "df": df}


def welch(data: Samples) -> dict[str, float]:
    """Keep them apart, with Satterthwaite's degrees of freedom."""
    control, treated = data
    a, b = (group.var(ddof=1) / len(group) for group in data)
    df = (a + b) ** 2 / (a**2 / (len(control) - 1) + b**2 / (len(treated) - 1))
    return {"estimate": treated.mean() - control.mean(), "std_error": np.sqrt(a + b), "df": df}


def study(reps: int = 10_000, out: str = "welch") -> Study:
    """Describe the study."""
    grid = {"n": [5, 10, 20], "sd": [1, 3], "effect": [0, 1]}
    estimators = {"Student t": student, "Welch t": welch}
    return Study(draw, grid, estimators, truth="effect", reps=reps, name="welch", out=out)


if __name__ == "__main__":
    print(study().run().report())
