"""Workers, signals and file systems, in real processes."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import joblib
import numba
import psutil
import pytest
from commands import (
    CAN_BE_ORDINARY,
    ORDINARY,
    ROOT,
    SMALL,
    assert_same,
    files,
    finish,
    run,
    start,
    stored,
    wait_for,
)
from distributed import LocalCluster

import pmt
from pmt._kernels import loops
from pmt._kernels.compiling import cache, entries


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_two_workers(tmp_path, baseline, backend):
    output = finish(start("run", *SMALL, "n_jobs=2", f"backend={backend}", f"out={tmp_path}"))
    assert ("2 Dask workers" if backend == "dask" else "2 workers") in output
    assert "remaining" in output
    assert_same(stored(tmp_path), baseline)


@pytest.mark.slow
def test_killed_at_several_moments(tmp_path, baseline):
    for count in (1, 4, 5):
        process = start("run", *SMALL, "n_jobs=1", f"out={tmp_path}")
        wait_for(lambda count=count: len(files(tmp_path)) >= count)
        os.killpg(process.pid, signal.SIGKILL)
        finish(process, -signal.SIGKILL)
        if count == 4:  # early replications come first
            assert stored(tmp_path).groupby(["setting", "p"]).ngroups == 4
    assert len(stored(tmp_path)) < len(baseline)
    assert_same(run(tmp_path), baseline)


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "number"),
    [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM), (os.kill, signal.SIGKILL)],
)
def test_a_signal_stops_the_runner_and_its_workers(tmp_path, send, number):
    process = start("run", "setting=AMR", "p=1600", "n_jobs=2", f"out={tmp_path}")
    try:
        wait_for(lambda: files(tmp_path) or process.poll())
        children = psutil.Process(process.pid).children(recursive=True)
        assert max(child.memory_info().rss for child in children) < 1e9
        send(process.pid, number)
        wait_for(lambda: process.poll() is not None and not any(map(alive, children)), 60)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    if number != signal.SIGKILL:
        output = finish(process, 128 + number)
        assert "To resume, run: python -m experiments.run setting=AMR p=1600" in output
        assert "Traceback" not in output


@pytest.mark.slow
def test_eight_tasks_on_a_cold_cache(tmp_path, baseline):
    """It lacks only the path and its callees in `fits`, since the whole takes a minute."""
    loops.load_all()
    build, lacking = next(filter(Path.exists, cache.places())), ("*.path.*", "*.fits.*", "*.lock")
    copy = tmp_path / "cache" / "kernels" / build.name
    shutil.copytree(build, copy, ignore=shutil.ignore_patterns(*lacking))
    env, processes = {"PMT_CACHE_DIR": str(tmp_path / "cache")}, []
    for i in range(8):
        processes.append(
            start("run", *SMALL, "n_jobs=1", f"shard={i}/8", f"out={tmp_path}", env=env)
        )
    outputs = "".join(map(finish, processes))
    assert "compiling the solver" in outputs and "damaged" not in outputs
    assert_same(stored(tmp_path), baseline)
    assert "compiling" not in finish(start("run", *SMALL, f"out={tmp_path}", env=env))


def test_the_cache_serves_other_checkouts_and_users_and_survives_them(tmp_path):
    loops.load_all()
    build = next(filter(Path.exists, cache.places()))
    copy = shutil.copytree(build, tmp_path / "cache" / "kernels" / build.name)
    contents = sorted(copy.iterdir())
    assert all(path.stat().st_mode & 0o444 == 0o444 for path in copy.glob("*.bin"))
    copy.chmod(0o555)
    shutil.copytree(ROOT / "pmt", tmp_path / "pmt", copy_function=shutil.copy)
    env = {"PMT_CACHE_DIR": str(tmp_path / "cache"), "XDG_CACHE_HOME": str(tmp_path / "own")}
    code = "import pmt; print(pmt.__file__, pmt.MLRegressor(None).fit([[0], [1]], [1, 2]).coef_)"
    result = subprocess.run(
        [*ORDINARY * CAN_BE_ORDINARY, sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | env | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert str(tmp_path) in result.stdout and "0.693" in result.stdout and not result.stderr
    assert sorted(copy.iterdir()) == contents


def test_a_damaged_or_unwritable_cache_is_named_and_nothing_is_deleted(
    tmp_path, monkeypatch, capsys
):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "places", lambda: [tmp_path / "file" / "kernels" / "a", tmp_path])
    monkeypatch.setattr(entries, "ENTRIES", {})
    (path := tmp_path / "double.bin").write_bytes(b"cut short")
    signature = numba.float64(numba.float64)
    assert entries.EntryPoint("double", lambda x: 2 * x, signature, {}).load()(3.0) == 6
    said = capsys.readouterr().err
    assert "is not writable" in said and "is damaged" in said and cache.read(path)


def test_a_caller_that_was_compiled_without_its_callee_runs_in_another_process(tmp_path):
    begin = "import numpy as np; from pmt._kernels.compiling import cache, entries; "
    begin += "from pmt._kernels.loops import vectors; folder = cache.places()[0]; "
    helper = "cache.is_writable(folder); "
    helper += "entries.ENTRIES['pmt._kernels.loops.vectors.copied'].compile_for_others(folder)"
    env = os.environ | {"PMT_CACHE_DIR": str(tmp_path), "LOKY_MAX_CPU_COUNT": "1"}
    subprocess.run([sys.executable, "-c", begin + helper], env=env, check=True)
    (saved,) = tmp_path.rglob("*.bin")
    before, user = saved.stat().st_mtime_ns, "print(vectors.copied(np.arange(3.0)))"
    printed = subprocess.check_output([sys.executable, "-c", begin + user], env=env, text=True)
    assert printed == "[0. 1. 2.]\n" and saved.stat().st_mtime_ns == before
    assert sorted(path.stem.split(".")[-1] for path in tmp_path.rglob("*.bin")) == [
        "assign",
        "copied",
    ]


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs a spare core")
def test_helpers_compile_beside_a_first_fit_and_end_with_it(tmp_path):
    code = """
import time, psutil
from pmt._kernels.compiling import cache
from pmt._kernels.loops import vectors
vectors.vector(1)
print(*(child.pid for child in psutil.Process().children()))
for _ in range(600):
    time.sleep(0.1 * (len(list(cache.places()[0].glob("*.bin"))) < 2))
"""
    env = os.environ | {"PMT_CACHE_DIR": str(tmp_path)}
    helpers = subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split()
    assert helpers and not any(psutil.pid_exists(int(pid)) for pid in helpers)
    assert len(list(tmp_path.rglob("*.bin"))) > 1


def test_a_kernel_that_cannot_be_saved_still_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cache, "places", lambda: [tmp_path])
    monkeypatch.setattr(entries, "ENTRIES", {})
    monkeypatch.delattr("numba.core.compiler.CompileResult._reduce")
    signature = numba.float64(numba.float64)
    assert entries.EntryPoint("triple", lambda x: 3 * x, signature, {}).load()(2.0) == 6
    assert "cannot save the solver" in capsys.readouterr().err and not list(tmp_path.glob("*.bin"))


def test_a_fit_loads_only_the_kernels_that_it_needs():
    code = """
import pmt
from pmt._kernels.compiling.entries import ENTRIES
pmt.MLRegressor().fit([[0], [1], [2]], [1, 2, 9])
print(*(entry.name for entry in ENTRIES.values() if entry.compiled))
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "loops.path.tune" in loaded and "loops.em" not in loaded and "sensitivity" not in loaded


@pytest.fixture
def empty_cluster():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=0, **options) as cluster:
        yield cluster


def on(cluster, out):
    return start(
        "run", *SMALL, "backend=dask", f"dask.address={cluster.scheduler_address}", f"out={out}"
    )


@pytest.mark.slow
def test_dask_waits_for_workers_and_uses_each_that_joins(empty_cluster, tmp_path, baseline):
    process = on(empty_cluster, tmp_path)
    assert any("no workers" in line for line in process.stdout)
    empty_cluster.scale(2)
    finish(process)
    assert_same(stored(tmp_path), baseline)
    done = empty_cluster.get_client().run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2 and min(done.values()) > 0


@pytest.mark.slow
def test_a_dask_worker_with_another_version_stores_nothing(empty_cluster, tmp_path):
    empty_cluster.scale(1)
    with empty_cluster.get_client() as client:
        client.wait_for_workers(1)
        client.run(lambda: pmt.versions.LAST_CHANGED.update(MTRegressor=999))
        assert "A worker has other code" in finish(on(empty_cluster, tmp_path), 2)
    assert not files(tmp_path)


def test_a_full_disk_leaves_the_store_whole(tmp_path, baseline):
    before = run(tmp_path, "reps=1")
    room = 500 + max(path.stat().st_size for path in tmp_path.glob("results/raw/_runs/*"))

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    output = finish(start("run", *SMALL, "n_jobs=1", f"out={tmp_path}", preexec_fn=limit), 2)
    assert "error: Cannot write in" in output and "Traceback" not in output
    assert_same(stored(tmp_path), before)
    assert not list(tmp_path.rglob("*.tmp"))
    assert_same(run(tmp_path), baseline)


@pytest.mark.skipif(not CAN_BE_ORDINARY, reason="root can write anywhere")
def test_an_unwritable_folder(tmp_path):
    tmp_path.chmod(0o555)
    output = finish(start("run", *SMALL, f"out={tmp_path}", prefix=ORDINARY), 2)
    assert "Permission denied" in output and "out=" in output and "Traceback" not in output
