"""Tall tables and many levels: the shortcuts that they take cost no accuracy."""

import _thread
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pmt
from benchmarks.large_tables import one_factor
from pmt._kernels.solver import structures as s
from pmt.fitting.search.data import workspace

ROBUST = [pmt.MTRegressor(), pmt.MTRegressor(relax=True), pmt.RobustCountRegressor()]


def factor(n, levels, seed=0):
    rng = np.random.default_rng(seed)
    level, eta = rng.integers(levels, size=n), rng.normal(3, 0.7, levels)
    return pd.DataFrame({"level": pd.Categorical(level)}), rng.poisson(np.exp(eta[level])), eta


@pytest.mark.filterwarnings("ignore::pmt.PathEndWarning")
@pytest.mark.parametrize("model", ROBUST, ids=str)
def test_a_factor_beyond_the_first_workspace(model):
    X, y, eta = factor(16_000, 400)
    y[::20] = 2000
    every = pd.DataFrame({"level": pd.Categorical(range(400))})
    assert np.abs(np.log(model.fit(X, y).predict(every)) - eta).max() < 0.4
    assert model.converged_ and np.count_nonzero(model.coef_) > 330


@pytest.mark.parametrize("model", ROBUST, ids=str)
def test_a_rare_level_that_the_subsample_may_miss(model):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(60_000, 3)), np.arange(60_000) < 12])
    y = rng.poisson(np.exp(3 + 0.3 * X[:, 0] + 2 * X[:, 3]))
    y[-3000:] = 1000
    np.testing.assert_allclose(model.fit(X, y).coef_, [0.3, 0, 0, 2], atol=0.15)


def test_a_cluster_in_tall_data_is_set_aside():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30_000, 8))
    y = rng.poisson(np.exp(X[:, 0]))
    X[:3000], y[:3000] = 3 * np.eye(8)[0], 100
    np.testing.assert_allclose(pmt.RobustCountRegressor().fit(X, y).coef_, np.eye(8)[0], atol=0.03)


def test_threads_change_no_number():
    X, y, _ = factor(2000, 10)
    X["x"] = np.random.default_rng(1).normal(size=2000)
    one, two = (pmt.MTRegressor(criterion="cv", n_jobs=k).fit(X, y) for k in (None, 2))
    np.testing.assert_array_equal(one.path_.criterion, two.path_.criterion)
    np.testing.assert_array_equal(one.coef_, two.coef_)


def test_too_large_a_problem_is_refused_with_its_size():
    n = 3_000_000
    with pytest.raises(MemoryError, match=r"3,000,000 rows and 100,000 columns needs .* GB"):
        pmt.MTRegressor().fit(np.broadcast_to(1.0, (n, 100_000)), np.ones(n))
    y = np.random.default_rng(0).poisson(3, 600_000)
    X = sparse.eye_array(600_000, 500_000, format="csr")
    for penalty in (None, "ridge"):
        with pytest.raises(MemoryError, match=r"500,00\d .*columns.* GB"):
            pmt.MLRegressor(penalty).fit(X, y)


def test_ctrl_c_reaches_a_kernel_that_is_running(request):
    former = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, former))
    memory = workspace.SolverMemory(s.Matrix.of(np.zeros((4, 2**20))), 4)
    stopped = threading.Event()

    def kernel(work):
        _thread.interrupt_main()
        for _ in range(3000):
            if work.state[s.STOPPED]:
                return stopped.set()
            threading.Event().wait(0.01)

    with pytest.raises(KeyboardInterrupt):
        memory.call(kernel, memory.work)
    assert stopped.wait(30) and not memory.work.state[s.STOPPED]


def test_rounding_in_long_sums_does_not_stall_the_solver():
    y = one_factor(500_000)[1]
    for start in (1.2, 1.8, 2.0, 2.2):
        model = pmt.MTRegressor(None, init=[start, 0.0], tol=1e-9, max_iter=30)
        with warnings.catch_warnings(action="ignore"):
            assert model.fit(np.zeros((len(y), 1)), y).converged_


def test_a_kernel_that_is_refused_memory_stops_with_that_error(monkeypatch):
    def refuse(doubles, what, advice=""):
        if "moves" in what:
            raise MemoryError(what)

    X, y, _ = factor(4000, 400)
    model, shared = pmt.MLRegressor("ridge"), pmt.SharedWork()
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="moves 400 columns"):
        patch.setattr(workspace.memory, "require", refuse)
        model.fit(X, y, shared=shared)
    again = model.fit(X, y, shared=shared).coef_
    np.testing.assert_array_equal(again, pmt.MLRegressor("ridge").fit(X, y).coef_)


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "usage"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ],
)
def test_a_jobs_memory_limit_counts(tmp_path, monkeypatch, membership, folder, limit, usage):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / limit).write_text("500000000")
    (tmp_path / folder / usage).write_text("200000000")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr("pmt.fitting.inputs.memory._MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr("pmt.fitting.inputs.memory._CGROUPS", tmp_path)
    with pytest.raises(MemoryError, match=r"0\.3 GB are free"):
        pmt.MLRegressor().fit(np.broadcast_to(1.0, (100_000, 500)), np.ones(100_000))
