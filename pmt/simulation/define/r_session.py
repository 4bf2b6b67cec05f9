"""A running R that holds one function. Functions share none, so none can disturb another."""

import atexit
import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from pmt.exceptions import ArgumentError
from pmt.simulation.define.r_values import Encoder

_ANSWER = "\x01pmt "  # begins the line that ends a request; R's other output is passed over
_SESSIONS: dict[tuple[object, ...], "Session"] = {}


class Session:
    """Requests are lines of R, for the functions in serve.R."""

    def __init__(self) -> None:
        if (program := shutil.which(os.environ.get("PMT_RSCRIPT", "Rscript"))) is None:
            raise ArgumentError("R is not installed. Put Rscript on the PATH, or in PMT_RSCRIPT.")
        self.folder = Path(tempfile.mkdtemp(prefix="pmt-r-"))
        self.process = subprocess.Popen(
            [program, str(Path(__file__).with_name("serve.R")), str(self.folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
        )
        atexit.register(self.close)

    def ask(self, function: str, *values: str, numbers: list[np.ndarray]) -> dict[str, Any]:
        """Call a function of serve.R. Return its `result` and `warnings`, or its `error`."""
        assert self.process.stdin is not None and self.process.stdout is not None
        if numbers:
            np.concatenate(numbers).tofile(self.folder / "numbers")
        try:
            with contextlib.suppress(BrokenPipeError):
                print(f"{function}({', '.join(values)})", file=self.process.stdin, flush=True)
            for line in self.process.stdout:
                if line.startswith(_ANSWER):
                    return json.loads(line.removeprefix(_ANSWER))  # type: ignore[no-any-return]
        except BaseException:  # its answer would be taken for the next one
            self.close()
            raise
        self.close()
        return {"error": f"R ended with status {self.process.returncode}"}

    def close(self) -> None:
        """End R."""
        self.process.kill()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()
        shutil.rmtree(self.folder, ignore_errors=True)


def session_of(source: Path, function: str, version: str) -> Session:
    """Return the R that has loaded this function, starting it if need be."""
    key = os.getpid(), source, function, version  # a fork must not share its parent's
    if (session := _SESSIONS.get(key)) is None or session.process.poll() is not None:
        session, spell = Session(), Encoder().spell
        answer = session.ask("load_function", spell(source), spell(function), numbers=[])
        if "error" in answer:
            session.close()
            raise ArgumentError(f"R cannot load {function} from {source}: {answer['error']}")
        _SESSIONS[key] = session
    return session
