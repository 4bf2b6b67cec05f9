"""One fit of a general study: draw the data, call the estimator, and read its result."""

import contextlib
import copy
import functools
import hashlib
import inspect
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random import PCG64, Generator
from numpy.random.bit_generator import ISpawnableSeedSequence

import pmt
from pmt.runtime import targets
from pmt.runtime.processes import Stopwatch
from pmt.runtime.targets import Record
from pmt.simulation.define import streams
from pmt.simulation.define.entries import LIVE, Entry
from pmt.simulation.define.plan import Fitter
from pmt.simulation.general.group import ESTIMATORS, SAMPLE, GeneralGroup
from pmt.simulation.general.outputs import rows_of
from pmt.simulation.run import outcomes


def estimator_of(entry: Entry) -> Callable[..., Any]:
    """Return an entry's function of the data. A class that a `_target_` names is built first."""
    if LIVE not in entry.arguments and inspect.isclass(targets.locate(entry.arguments["_target_"])):
        return entry.build()  # type: ignore[no-any-return]
    return entry.function()


def wants_generator(function: Callable[..., Any]) -> bool:
    """Tell whether an estimator has a parameter `rng` that nothing else fills."""
    with contextlib.suppress(TypeError, ValueError):
        parameter = inspect.signature(function).parameters.get("rng")
        return parameter is not None and parameter.default in (None, parameter.empty)
    return False


class _HashedSeed(ISpawnableSeedSequence):
    """A seed that a cryptographic hash has mixed already. NumPy's mixing outlasts a quick fit."""

    def __init__(self, digest: bytes) -> None:
        self.digest = digest

    @functools.cached_property
    def _sequence(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(int.from_bytes(self.digest))

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        if n_words == 4 and dtype is np.uint64:  # what PCG64 asks for
            return np.frombuffer(self.digest, "<u8", 4).astype(dtype)
        return self._sequence.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._sequence.spawn(n_children)


class Replications:
    """The data of a cell, and the streams of its estimators.

    The streams do not depend on the factors, so the cells share their random numbers.
    """

    def __init__(self, group: GeneralGroup) -> None:
        self._design, self._key = group.design(), f"{group.seed} {group.setting.name}"

    def _seeded(self, rep: int, use: int) -> bytes:
        """Seed the global generators, and return the seed for a further one."""
        digest = hashlib.blake2b(f"{self._key} {rep} {use}".encode(), digest_size=40).digest()
        streams.seed_globals(*struct.unpack_from("<II", digest, 32))
        return digest

    def draw(self, rep: int) -> Any:
        """Return the data."""
        return self._design(Generator(PCG64(_HashedSeed(self._seeded(rep, SAMPLE)))))  # type: ignore[arg-type]

    def arguments(self, rep: int, *, with_generator: bool) -> Record:
        """Seed the global generators for an estimator, and return its further arguments."""
        digest = self._seeded(rep, ESTIMATORS)
        return {"rng": Generator(PCG64(_HashedSeed(digest)))} if with_generator else {}  # type: ignore[arg-type]


def _copied(data: Any) -> Any:
    if type(data) is np.ndarray and not data.dtype.hasobject:
        return data.copy(order="K")
    if type(data) is tuple:
        return tuple(map(_copied, data))
    return copy.deepcopy(data)


def copied_where_possible(data: Any) -> Any:
    """Return a copy of the data that shares only what cannot be copied, such as an open file."""
    with contextlib.suppress(Exception):
        return _copied(data)
    if type(data) in (tuple, list):
        return type(data)(map(copied_where_possible, data))
    if type(data) is dict:
        return {key: copied_where_possible(value) for key, value in data.items()}
    return data


class Bench:
    """Each estimator gets its own copy of the data, and of itself if it could keep a state."""

    def __init__(self, group: GeneralGroup, listener: outcomes.Listener) -> None:
        self.listener, self.replications = listener, Replications(group)
        self.functions = [estimator_of(entry) for entry in group.estimators]
        self.with_generator = list(map(wants_generator, self.functions))
        self.is_plain = [
            inspect.isroutine(getattr(f, "func", f)) and not inspect.ismethod(f)
            for f in self.functions
        ]
        self.column_of = functools.cache(group.output_column)
        self._data: Any = None
        self._rep, self._heard = -1, list[Warning]()
        for function in self.functions:
            getattr(function, "warm_up", lambda: None)()
        self.watch = Stopwatch(with_children=True)

    def _data_for_fit(self, rep: int) -> Any:
        """Never hand out what the design returned: it may be a view of what later samples use."""
        if rep != self._rep:
            self.listener.take()
            self._data, self._rep = self.replications.draw(rep), rep
            self._heard = self.listener.take()
        try:
            return _copied(self._data)
        except Exception:  # the user's objects can raise anything
            self._rep = -1  # so the next estimator's data are drawn again
            return copied_where_possible(self._data)

    def fit(self, rep: int, slot: int) -> list[Record]:
        """Return the rows of one fit."""
        try:
            data = self._data_for_fit(rep)
        except (Exception, SystemExit) as error:  # the user's code can raise anything
            return [outcomes.failure(error, "In the design: ")]
        function = (
            self.functions[slot] if self.is_plain[slot] else copy.deepcopy(self.functions[slot])
        )
        arguments = self.replications.arguments(rep, with_generator=self.with_generator[slot])
        seconds = None
        self.watch.start()
        try:
            result = function(data, **arguments)
            seconds = self.watch.stop()
            rows = rows_of(result, self.column_of)
            converged = 0 not in [row.get("converged") for row in rows]
            common = outcomes.success(self.listener.take() + self._heard, converged)
        except (Exception, SystemExit) as error:  # stored and counted, whatever it is
            seconds = self.watch.stop() if seconds is None else seconds
            rows, common, _ = [{}], outcomes.failure(error), self.listener.take()
        common["seconds"] = common["cpu_seconds"] = seconds
        for row in rows:
            row |= common
        return rows


@functools.cache
def load_solver() -> None:
    """Compile or load it now, so that no timed fit pays for that."""
    with outcomes.listening():
        pmt.MTRegressor().fit([[0], [1], [2], [3]], [1, 2, 3, 5])


@contextlib.contextmanager
def fitter(group: GeneralGroup) -> Iterator[Fitter]:
    """Yield a function that does one fit."""
    if any(entry.uses_solver for entry in group.estimators):
        load_solver()
    with outcomes.listening() as listener:
        yield Bench(group, listener).fit
