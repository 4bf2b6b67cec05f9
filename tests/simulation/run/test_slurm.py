"""A real one-node Slurm, in a scratch folder, on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from commands import ROOT, SMALL, assert_same, call, files, run, stored, wait_for

TOOLS = ("munged", "slurmctld", "slurmd", "sbatch", "make")
USABLE = all(map(shutil.which, TOOLS)) and os.geteuid() == 0


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def cluster():
    """Yield a function that runs a command beside the cluster and waits for the queue to empty."""
    folder, host = Path(tempfile.mkdtemp()), socket.gethostname().partition(".")[0]
    folder.chmod(0o755)
    (folder / "key").write_bytes(os.urandom(64))
    (folder / "key").chmod(0o600)
    (folder / "slurm.conf").write_text(f"""
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={free_port()}
SlurmdPort={free_port()}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
""")
    env = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    munge = [f"--{name}-file={folder}/{name}" for name in ("key", "pid", "log", "seed")]

    def ask(*command):
        return subprocess.run(command, env=env, capture_output=True, text=True).stdout.strip()

    def idle():
        time.sleep(0.5)
        return not ask("squeue", "--noheader") and "idle" in ask("sinfo")

    def submit(*command):
        subprocess.run(command, env=env, cwd=ROOT, check=True)
        wait_for(idle)

    daemons = [subprocess.Popen(["munged", "-F", "-f", f"--socket={folder}/socket", *munge])]
    try:
        wait_for((folder / "socket").exists, 30)
        daemons += [subprocess.Popen([name, "-D"], env=env) for name in ("slurmctld", "slurmd")]
        wait_for(idle, 90)
        yield submit
    finally:
        for daemon in daemons[::-1]:
            daemon.terminate()
            daemon.wait(60)
        shutil.rmtree(folder, ignore_errors=True)


@pytest.mark.skipif(not USABLE, reason="needs Slurm, munge and root")
def test_array_and_resubmission(cluster, tmp_path, baseline):
    make = ["make", "-o", f"{sys.prefix}/installed", "slurm", f"VENV={sys.prefix}"]
    cluster(*make, "ARRAY=1-7:2", "REPS=6", f"OUT={tmp_path}", f"ARGS={' '.join(SMALL[:-1])}")
    assert_same(stored(tmp_path), baseline)
    assert (tmp_path / "results" / "report.html").exists()
    logs = "".join(path.read_text() for path in tmp_path.glob("logs/run-*"))
    assert all(f"Shard: {i}/4." in logs for i in range(4)) and logs.count("on 1 worker.") == 4

    for path in files(tmp_path):
        path.unlink()
    for shard in (0, 2):
        run(tmp_path, f"shard={shard}/4")
    command = f"{sys.executable} -m experiments.run {' '.join(SMALL)} out={tmp_path}"
    cluster(
        "sbatch", "--array=3,7", f"--output={tmp_path}/again-%a.log", f"--wrap=set -f; {command}"
    )
    assert "Shard: 3/4." in (tmp_path / "again-7.log").read_text()
    assert_same(stored(tmp_path), baseline)


def announce(monkeypatch, index, low, high, step, count):
    for name, value in zip(
        ("ID", "MIN", "MAX", "STEP", "COUNT"), (index, low, high, step, count), strict=True
    ):
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))


@pytest.mark.parametrize(
    ("array", "shard"),
    [((2, 0, 3, 1, 4), "2/4"), ((2, 1, 4, 1, 4), "1/4"), ((30, 10, 50, 10, 5), "2/5")],
)
def test_the_shard_is_detected(tmp_path, monkeypatch, capsys, array, shard):
    announce(monkeypatch, *array)
    run(tmp_path, "estimator=ml_lasso")
    assert f"Shard: {shard}." in capsys.readouterr().out


def test_an_uneven_array_needs_an_earlier_one(tmp_path, monkeypatch, capsys):
    announce(monkeypatch, 5, 2, 9, 1, 3)
    assert call("run", *SMALL, f"out={tmp_path}") == 2
    assert "uneven" in capsys.readouterr().err


def test_a_shard_says_what_it_leaves_and_so_does_the_report(tmp_path, monkeypatch, capsys):
    announce(monkeypatch, 1, 0, 2, 1, 3)
    run(tmp_path, "estimator=oracle")
    output = capsys.readouterr().out
    assert "16 of the study's 48 fits. The other 32" in output and "0 missing" not in output
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    page = (tmp_path / "results" / "report.html").read_text()
    assert all("32 of the 48 planned fits" in text for text in (capsys.readouterr().out, page))
    assert len(run(tmp_path, "estimator=oracle", "shard=none")) == 48


@pytest.mark.skipif(not USABLE, reason="needs Slurm, munge and root")
@pytest.mark.slow
def test_a_launcher_computes_whole_studies(cluster, tmp_path):
    launcher = ["-m", "hydra/launcher=submitit_slurm", "hydra.launcher.timeout_min=5", "seed=1,2"]
    command = [sys.executable, "-m", "experiments.run", *launcher, *SMALL, "estimator=oracle"]
    cluster(*command, f"out={tmp_path}")
    assert stored(tmp_path).groupby("seed").size().to_dict() == {1: 48, 2: 48}
    assert len(list(tmp_path.glob("logs/sweep-*/.submitit/*/*_log.out"))) == 2


def test_a_refused_array_leaves_no_job_in_the_queue(tmp_path):
    (tmp_path / "sbatch").write_text(
        '#!/bin/bash\ncat >/dev/null; [[ "$*" != *--array* ]] && echo 41\n'
    )
    (tmp_path / "scancel").write_text('#!/bin/sh\necho "cancelled $@"\n')
    for script in tmp_path.iterdir():
        script.chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": "true", "OUT": str(tmp_path)}
    done = subprocess.run(
        ["bash", ROOT / "slurm/submit.sh"], env=env, capture_output=True, text=True
    )
    assert done.returncode and done.stdout == "cancelled 41\n"
