"""Which files a user's code reads, as Python's audit hook shows them."""

import contextlib
import functools
import hashlib
import os
import sys
from pathlib import Path
from typing import Any

Read = tuple[str, str]  # the id of a setting or an estimator, and the path of a file

# Python reads source files for tracebacks too, so these count only when they are run.
_CODE = (".py", ".pyc", ".nbi", ".nbc")
_NOT_THE_USERS = (
    *map(Path, ("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib")),
    Path("~/.cache").expanduser(),
    Path(__file__).parents[1],
    *(Path(prefix, "lib") for prefix in (sys.prefix, sys.base_prefix)),
)


class Listener:
    """Notes each file that is opened for reading, for whoever the `readers` are at that time."""

    def __init__(self) -> None:
        self.readers: tuple[str, ...] = ()
        self._known: set[Read] = set()
        self._new: list[Read] = []

    @functools.cache  # noqa: B019
    def start(self) -> None:
        """Listen from now on. An audit hook cannot be removed, so only a sandbox does this."""

        def hear(event: str, arguments: tuple[Any, ...]) -> None:
            if event == "open" and not isinstance(arguments[0], int):
                path, _, flags = arguments
                if not (flags & os.O_WRONLY or os.fsdecode(path).endswith(_CODE)):
                    self._note(path)
            elif event == "exec":
                self._note(getattr(arguments[0], "co_filename", ""))
            elif event == "sqlite3.connect":
                self._note(arguments[0])

        sys.addaudithook(hear)

    def _note(self, path: str | bytes | os.PathLike[str]) -> None:
        for reader in self.readers:
            if (read := (reader, os.path.abspath(os.fsdecode(path)))) not in self._known:
                self._known.add(read)
                self._new.append(read)

    def take(self) -> list[Read]:
        """Return the reads that no earlier call returned."""
        found, self._new = self._new, []
        return found


LISTENER = Listener()


def is_the_users(path: Path) -> bool:
    """Tell whether a path is a file that belongs neither to the system nor to a package."""
    is_installed = "site-packages" in path.parts or any(map(path.is_relative_to, _NOT_THE_USERS))
    return not is_installed and path.parent.suffix != ".egg-info" and os.path.isfile(path)


def content_digest(path: Path) -> str | None:
    """Return a short hash of a file of any size, or None if it cannot be read."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]
    return None
