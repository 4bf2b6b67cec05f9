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
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock
import llvmlite.binding as llvm
import numba
import platformdirs

_LONGEST_WAIT = 120  # seconds
_OUTWAITED: set[Path] = set()  # folders whose lock is not worth waiting for again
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
def turn(folder: Path) -> Iterator[None]:
    """Let one of several processes compile for all. This only saves time: it may safely fail."""
    lock = filelock.FileLock(folder / "lock", is_singleton=True)  # an entry compiles its callees
    wait = 0 if folder in _OUTWAITED else _LONGEST_WAIT
    with contextlib.suppress(OSError, NotImplementedError):  # a time-out is an OSError
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            say("waiting for another process to compile the solver.")
            _OUTWAITED.add(folder)
            lock.acquire(wait)
            _OUTWAITED.discard(folder)
    try:
        yield
    finally:
        lock.release()
