"""Compiled kernels on disk: a folder for each build, and a file with a checksum for each entry.

Numba's own cache can be corrupted by processes that fill it together, misses an edit to a kernel in
another file, and is tied to the source's path and time. Our folder is named for the contents of
all the sources and for the machine. A file is published by one rename, and is only read after that.
"""

import contextlib
import functools
import hashlib
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock
import llvmlite.binding as llvm
import numba
import platformdirs

_LONGEST_WAIT, _POLL, _REPORT_EVERY = 120, 0.02, 4  # seconds
_LAST_REPORT: dict[Path, float] = {}
_OUTWAITED: set[Path] = set()  # folders whose locks are not worth waiting for again
_CHECKSUM = hashlib.sha256().digest_size
_CODE_SETTINGS = ("NUMBA_CPU", "NUMBA_OPT", "NUMBA_BOUNDSCHECK", "NUMBA_ENABLE_AVX", "NUMBA_LOOP")
_SOURCES = ("compiling", "solver", "loops")  # a kernel uses no constant from elsewhere


@functools.cache
def say(text: str) -> None:
    """Tell the user why they wait, once."""
    print(f"pmt: {text}", file=sys.stderr)


@functools.cache
def _build_name() -> str:
    machine = (sys.version, numba.__version__, llvm.get_host_cpu_name())
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(_CODE_SETTINGS))
    digest = hashlib.sha256(repr((machine, settings)).encode())
    digest.update(llvm.get_host_cpu_features().flatten().encode())
    for package in _SOURCES:
        for source in sorted((Path(__file__).parent.parent / package).glob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def places() -> list[Path]:
    """Return where this build may lie: in PMT_CACHE_DIR if it is set, then in the user's cache."""
    roots = filter(None, [os.environ.get("PMT_CACHE_DIR"), platformdirs.user_cache_dir("pmt")])
    return [Path(root) / "kernels" / _build_name() for root in roots]


def read(path: Path) -> bytes | None:
    """Return a sound file's contents. It says why if there is a file, but no use in it."""
    try:
        content = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        say(f"cannot read the compiled solver in {path} ({error.strerror}).")
        return None
    if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
        return content[_CHECKSUM:]
    say(f"the compiled solver in {path} is damaged.")
    return None


def is_writable(folder: Path) -> bool:
    """Tell whether a build could be kept in `folder`, making it."""
    with contextlib.suppress(OSError):
        for directory in (folder.parent, folder):
            if not directory.is_dir():
                directory.mkdir(parents=True, exist_ok=True)
                directory.chmod(directory.parent.stat().st_mode)  # as shared as the user made that
    return os.access(folder, os.W_OK | os.X_OK)


def write(path: Path, content: bytes) -> None:
    """Publish a file, readable by all who can reach the folder."""
    hidden = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        hidden.write_bytes(hashlib.sha256(content).digest() + content)
        hidden.chmod(0o644)
        hidden.replace(path)
    except OSError as error:
        say(f"cannot keep the compiled solver in {path.parent} ({error.strerror}).")
    finally:
        with contextlib.suppress(OSError):
            hidden.unlink()


@contextlib.contextmanager
def turn(path: Path, *, wait: bool = True) -> Iterator[bool]:
    """Let one of several processes compile a file for all; yield False if another is at it.

    This only saves time, so it may safely fail.
    """
    lock, is_free = filelock.FileLock(path.with_suffix(".lock")), True
    try:
        lock.acquire(_LONGEST_WAIT if wait and path.parent not in _OUTWAITED else 0, _POLL)
    except filelock.Timeout:
        is_free = False
        if wait:
            _OUTWAITED.add(path.parent)
    except (OSError, NotImplementedError):  # the file system has no locks
        pass
    try:
        yield is_free
    finally:
        lock.release()


def report_progress(folder: Path, total: int) -> None:
    """Say that the solver is being compiled, and every few seconds how much of it is ready."""
    say("compiling the solver, which takes about half a minute, once.")
    if time.monotonic() > _LAST_REPORT.setdefault(folder, time.monotonic()) + _REPORT_EVERY:
        _LAST_REPORT[folder], ready = time.monotonic(), len(list(folder.glob("*.bin")))
        say(f"{ready} of its {max(total, ready)} parts are ready.")
