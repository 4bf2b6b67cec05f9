"""A trial that randomises clinics. The data are a data frame; the grid is a list of cells."""

import numpy as np
import pandas as pd

from pmt.simulation import Study


def draw(
    rng: np.random.Generator, clinics: int, patients: int, icc: float, effect: float
) -> pd.DataFrame:
    """Every other clinic is treated. The share `icc` of the variance lies between clinics."""
    clinic = np.repeat(np.arange(clinics), patients)
    between = rng.normal(0, np.sqrt(icc), clinics)[clinic]
    y = effect * (clinic % 2) + between + rng.normal(0, np.sqrt(1 - icc), len(clinic))
    return pd.DataFrame({"clinic": clinic, "treated": clinic % 2 == 1, "y": y})


def by_patient(data: pd.DataFrame) -> dict[str, float]:
    """Student's t test, as if the rows were independent."""
    y, treated = data["y"].to_numpy(), data["treated"].to_numpy()
    a, b = y[treated], y[~treated]
    df = len(y) - 2
    error = np.sqrt((len(a) * a.var() + len(b) * b.var()) / df * (1 / len(a) + 1 / len(b)))
    return {"estimate": a.mean() - b.mean(), "std_error": error, "df": df}


def by_clinic(data: pd.DataFrame) -> dict[str, float]:
    """The same test on the clinics' means."""
    means = data.groupby("clinic").mean()
    return by_patient(means.astype({"treated": bool}))


def study(reps: int = 2000, out: str = "cluster_trial") -> Study:
    """Describe the study: 200 patients, in few large clinics or in many small ones."""
    cells = [
        {"clinics": clinics, "patients": 200 // clinics, "icc": 0.1, "effect": effect}
        for clinics in (8, 20, 40)
        for effect in (0, 0.5)
    ]
    estimators = {"by patient": by_patient, "by clinic": by_clinic}
    return Study(draw, cells, estimators, truth="effect", reps=reps, name="trial", out=out)


if __name__ == "__main__":
    print(study().run().report())
