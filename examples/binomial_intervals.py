"""Three 95% intervals for a chance. Each estimator gives its own limits."""

import numpy as np
from scipy import special

from pmt.simulation import Study

Z = special.ndtri(0.975)


def draw(rng: np.random.Generator, n: int, chance: float) -> tuple[int, int]:
    """Return the successes and the trials."""
    return rng.binomial(n, chance), n


def wald(data: tuple[int, int]) -> dict[str, float]:
    """The textbook's interval, which has no width if there is no success."""
    share, n = data[0] / data[1], data[1]
    margin = Z * np.sqrt(share * (1 - share) / n)
    return {"estimate": share, "lower": share - margin, "upper": share + margin}


def wilson(data: tuple[int, int]) -> dict[str, float]:
    """The chances that the score test does not reject."""
    k, n = data
    centre = (k + Z**2 / 2) / (n + Z**2)
    margin = Z * np.sqrt(k * (n - k) / n + Z**2 / 4) / (n + Z**2)
    return {"estimate": k / n, "lower": centre - margin, "upper": centre + margin}


def clopper_pearson(data: tuple[int, int]) -> dict[str, float]:
    """The chances that two exact one-sided tests do not reject."""
    k, n = data
    lower = special.betaincinv(k, n - k + 1, 0.025) if k > 0 else 0.0
    upper = special.betaincinv(k + 1, n - k, 0.975) if k < n else 1.0
    return {"estimate": k / n, "lower": lower, "upper": upper}


def study(reps: int = 10_000, out: str = "binomial") -> Study:
    """Describe the study."""
    grid = {"n": [20, 100], "chance": [0.05, 0.1, 0.2, 0.5]}
    estimators = {"Wald": wald, "Wilson": wilson, "Clopper-Pearson": clopper_pearson}
    return Study(draw, grid, estimators, truth="chance", reps=reps, name="binomial", out=out)


if __name__ == "__main__":
    print(study().run().report())
