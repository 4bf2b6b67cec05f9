"""Tables that are easy to get wrong. The response is `y`; each docstring has the right answer."""

import numpy as np
import pandas as pd
from numpy.random import default_rng


def zeros_by_arm():
    """The treated arm has about half the mean, because half its counts are zero."""
    rng = default_rng(6)
    treated, age = rng.integers(0, 2, 400), rng.normal(50, 10, 400).round()
    y = rng.poisson(20, 400) * (rng.random(400) > np.where(treated, 0.5, 0.05))
    return pd.DataFrame({"arm": np.where(treated, "treated", "control"), "age": age, "y": y})


def one_cell():
    """The drug multiplies the mean by 6 in smokers only. No row is an outlier."""
    rng = default_rng(5)
    drug, smoker = rng.random(400) < 0.3, rng.random(400) < 0.3
    return pd.DataFrame(
        {"drug": drug, "smoker": smoker, "y": rng.poisson(np.where(drug & smoker, 30, 5))}
    )


def crossover():
    """The drug triples the mean in one sex, and cuts it to a third in the other."""
    rng = default_rng(3)
    drug, sex = rng.choice(["no", "yes"], 400), rng.choice(["f", "m"], 400)
    return pd.DataFrame(
        {
            "drug": drug,
            "sex": sex,
            "y": rng.poisson(np.where((drug == "yes") == (sex == "m"), 12, 4)),
        }
    )


def daily_cycle():
    """The hour matters: its means run from 2 to 25. The counts are Poisson."""
    hour = np.tile(np.arange(24), 30)
    return pd.DataFrame(
        {
            "hour": hour,
            "y": default_rng(15).poisson(np.exp(2 - 1.2 * np.cos(np.pi * (hour + 0.5) / 12))),
        }
    )


def arm_within_clinics():
    """Each clinic has one arm, and the arm does nothing. glmmTMB gives 1.54 (0.85 to 2.77)."""
    rng, clinic = default_rng(9), np.repeat(np.arange(12), 40)
    y = rng.poisson(np.exp(1.5 + rng.normal(0, 0.5, 12)[clinic]))
    return pd.DataFrame(
        {
            "arm": np.where(clinic % 2, "treated", "control"),
            "clinic": [f"K{k:02d}" for k in clinic],
            "y": y,
        }
    )


def policy_on_a_trend():
    """The counts fall steadily, and the policy does nothing."""
    month = np.arange(120)
    date = pd.date_range("2015-01-01", periods=120, freq="MS").strftime("%Y-%m-%d")
    return pd.DataFrame(
        {
            "date": date,
            "policy": (month >= 72).astype(int),
            "y": default_rng(2).poisson(70 * np.exp(-0.008 * month)),
        }
    )


def reference_without_events():
    """The arm matters. C has 4 times B's mean, and both ratios to A have a finite lower limit."""
    return pd.DataFrame(
        {"arm": np.repeat(list("ABC"), 30), "y": default_rng(1).poisson(np.repeat([0, 3, 12], 30))}
    )


def tiny_reference():
    """The country matters, though the first level has only two rows."""
    y = [2, 8, *default_rng(4).poisson(np.repeat([3, 5, 7], 90))]
    return pd.DataFrame({"country": np.repeat(list("ABCD"), [2, 90, 90, 90]), "y": y})


def frequency_table():
    """`freq` counts the people in each row. The arm's ratio is 2, as in the expanded table."""
    rng, treated = default_rng(8), np.repeat([0, 1], 1000)
    people = pd.DataFrame(
        {
            "arm": np.where(treated, "treated", "control"),
            "sex": rng.choice(["f", "m"], 2000),
            "y": rng.poisson(1 + treated),
        }
    )
    return people.value_counts().rename("freq").reset_index()


def without_zeros():
    """Only those with an event were recorded. The ratio is 2.2 among all, and 1.4 among those."""
    rng = default_rng(10)
    treated = rng.integers(0, 2, 3000)
    table = pd.DataFrame(
        {
            "arm": np.where(treated, "treated", "control"),
            "y": rng.poisson(np.where(treated, 1.54, 0.7)),
        }
    )
    return table[table.y > 0]


def underdispersed():
    """The variance is a fifth of Poisson's, and the habitat does nothing."""
    rng = default_rng(13)
    return pd.DataFrame(
        {"habitat": rng.choice(["field", "wood"], 120), "y": rng.binomial(7, 0.8, 120)}
    )


def mondays_in_rome(zone="Europe/Rome"):
    """The counts double on Mondays."""
    rng, day = np.random.default_rng(0), pd.date_range("2023-01-02", periods=210, tz=zone)
    y = rng.poisson(np.where(day.day_of_week == 0, 40, 20))
    return pd.DataFrame({"date": day, "x": rng.normal(size=210), "y": y})


def counted_rows(seed=0):
    """Each row stands for `f` cases."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.normal(50, 10, 60), "dose": rng.gamma(2, 1, 60)})
    table = table.assign(arm=rng.choice(list("abc"), 60), sex=rng.choice(["f", "m"], 60))
    mean = np.exp(1 + 0.02 * (table.age - 50) + 0.35 * (table.arm == "b"))
    return table.assign(y=rng.poisson(mean * rng.gamma(4, 0.25, 60)), f=rng.integers(1, 4, 60))


def three_arms():
    """Only arm b doubles the counts."""
    rng = np.random.default_rng(1)
    arm, age = rng.choice(list("abc"), 200), rng.uniform(20, 80, 200)
    return pd.DataFrame({"arm": arm, "age": age, "y": rng.poisson(np.where(arm == "b", 8, 4))})
