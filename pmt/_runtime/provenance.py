"""Where a result came from."""

import contextlib
import json
import platform
import subprocess
import time
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import pmt
from pmt._runtime.targets import Record

_PACKAGES = ("numpy", "scipy", "numba", "scikit-learn", "pandas", "pyarrow", "joblib", "hydra-core")
_ROOT = Path(__file__).resolve().parents[2]


def _commit() -> str | None:
    """Return the commit of the checkout, or the one that pip installed from."""
    try:
        if (_ROOT / ".git").exists():
            git = ["git", "-C", str(_ROOT)]
            head = subprocess.check_output([*git, "rev-parse", "HEAD"], stderr=subprocess.DEVNULL)
            code = ["status", "--porcelain", "--", "pmt", "experiments", "conf"]
            changed = subprocess.check_output([*git, "--no-optional-locks", *code])
            return head.decode().strip() + ("-modified" if changed else "")
        origin = json.loads(metadata.distribution("pmt-glm").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    except (OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        return None


def _installed() -> Iterator[tuple[str, str]]:
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            yield name, metadata.version(name)


def software() -> Record:
    """Describe the code that is running."""
    versions = {"python": platform.python_version(), "pmt-glm": pmt.__version__}
    return {
        "commit": _commit(),
        "algorithm_version": pmt.ALGORITHM_VERSION,
        "versions": versions | dict(_installed()),
        "machine": f"{platform.system()} {platform.machine()}",
    }


def describe_run(config: Record, plan: Record, folders: list[Path]) -> Record:
    """Return the record that goes into every file of a run. `folders` hold the user's modules."""
    record = {"time": time.time(), "config": config, "plan": plan, "software": software()}
    return record | {"folders": list(map(str, folders))}
