import numpy as np
import pytest
from scipy import stats

from experiments import catalogue, cli


def sample(name, n=400_000, p=6):
    design = catalogue.load("setting", name, [cli.CONF]).build()
    return design, *design.sample(n, p, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("name", "marginal", "beta", "mean"),
    [
        ("AVY", stats.norm(), [0, 1, 0, 0, 0, 0, 0], np.exp(0.5)),
        ("AVY2", stats.norm(), [2, 1, 0, 0, 0, 0, 0], np.exp(2.5)),
        ("AMR", stats.uniform(), [0, 1.8, 1, 0, 0, 1.5, 0], 12.3),
        ("AMR_centred", stats.uniform(-1, 2), [0, 1.8, 1, 0, 0, 1.5, 0], 3.715),
    ],
)
def test_clean_samples(name, marginal, beta, mean):
    design, X, y = sample(name)
    np.testing.assert_array_equal(design.coefficients(6), beta)
    assert min(stats.kstest(column, marginal.cdf).pvalue for column in X.T) > 1e-3
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_allclose(np.corrcoef(X.T), 0.5**lags, atol=0.007)
    mu = np.exp(beta[0] + X @ beta[1:])
    assert y.mean() == pytest.approx(mean, rel=0.02)
    assert np.mean((y - mu) ** 2 / mu) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("n", "epsilon", "count"), [(100, 0.05, 5), (400, 0.15, 60)])
def test_avy_replaces_rows_by_one_point(n, epsilon, count):
    design, X, y = sample("AVY", n)
    new_X, new_y = design.contaminate(X, y, epsilon, 75, np.random.default_rng(1))
    hit = (new_X != X).any(axis=1)
    assert hit.sum() == count
    assert (new_X[hit] == [3, 0, 0, 0, 0, 0]).all() and (new_y == np.where(hit, 75, y)).all()


def test_amr_multiplies_some_means():
    design, X, y = sample("AMR")
    new_X, new_y = design.contaminate(X, y, 0.1, 100, np.random.default_rng(1))
    hit, mu = new_y != y, np.exp(X @ design.coefficients(6)[1:])
    assert (new_X == X).all() and hit.mean() == pytest.approx(0.1, abs=0.003)
    assert np.mean((new_y - 100 * mu)[hit] ** 2 / (100 * mu[hit])) == pytest.approx(1, abs=0.05)
