"""The samples and the fits of a general study, for the bench."""

import contextlib
import copy
import functools
import hashlib
import inspect
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import PCG64, Generator
from numpy.random.bit_generator import ISpawnableSeedSequence

from pmt._runtime import targets
from pmt._runtime.targets import Record
from pmt.simulation.define import estimands, streams
from pmt.simulation.define.contracts import Fit, asked_for
from pmt.simulation.define.entries import LIVE, PER_SAMPLE, Entry
from pmt.simulation.define.outputs import rows_of
from pmt.simulation.general.group import GeneralGroup, known_values

_SAMPLE, _ESTIMATORS, _FRESH, _MEASURES = range(4)  # the uses of a replication's streams


def estimator_of(entry: Entry) -> Callable[..., Any]:
    """Return an entry's function of the data. A class that a `_target_` names is built first."""
    if LIVE not in entry.arguments and inspect.isclass(targets.locate(entry.arguments["_target_"])):
        return entry.build()  # type: ignore[no-any-return]
    return entry.function()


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


def _generator(digest: bytes) -> Generator:
    return Generator(PCG64(_HashedSeed(digest)))  # type: ignore[arg-type]


def _copied(data: Any) -> Any:
    if type(data) is np.ndarray and not data.dtype.hasobject:
        return data.copy(order="K")
    if type(data) is tuple:
        return tuple(map(_copied, data))
    return streams.deep_copy(data)


def _copied_where_possible(data: Any) -> Any:
    """Return a copy of the data that shares only what cannot be copied, such as an open file."""
    with contextlib.suppress(Exception):
        return _copied(data)
    if type(data) in (tuple, list):
        return type(data)(map(_copied_where_possible, data))
    if type(data) is dict:
        return {key: _copied_where_possible(value) for key, value in data.items()}
    return data


def _is_stateless(function: Callable[..., Any]) -> bool:
    return inspect.isroutine(getattr(function, "func", function)) and not inspect.ismethod(function)


class GeneralAdapter:
    """Gives each estimator a copy of the data, and of itself if it could keep a state.

    The streams do not depend on the factors, so the cells share their random numbers.
    """

    def __init__(self, group: GeneralGroup) -> None:
        self.group, self.design, setting = group, group.design(), group.setting
        self.estimators: Any = [estimator_of(entry) for entry in group.estimators]
        self.column_of = functools.cache(group.output_column)
        self._asked_for = list(map(asked_for, self.estimators))
        self._is_stateless = list(map(_is_stateless, self.estimators))
        self.sampled = {
            k: estimands.definition(setting, k) for k in setting.study.get(PER_SAMPLE, ())
        }
        self._known = known_values(setting, group.factors) if self.sampled else {}
        self._key, self._rep, self._is_intact = f"{group.seed} {setting.name}", -1, False
        self.values = group.values  # the truth and the null value of the current sample

    def _seeded(self, rep: int, use: int) -> bytes:
        """Seed the global generators, and return the seed for a further one."""
        digest = hashlib.blake2b(f"{self._key} {rep} {use}".encode(), digest_size=40).digest()
        streams.seed_globals(*struct.unpack_from("<II", digest, 32))
        return digest

    def draw(self, rep: int, cell: int) -> None:
        """Make this sample the current one, and find its truth."""
        if rep == self._rep and self._is_intact:
            return
        self._is_intact = False
        self._data = self.design(_generator(self._seeded(rep, _SAMPLE)))
        for name, given in self.sampled.items():
            try:
                known = self._known | {"data": _copied_where_possible(self._data)}
                self.values = self.values | {name: estimands.evaluate(given, known)}
            except Exception as error:  # the user's code can raise anything
                raise ValueError(f"its {name} failed. {type(error).__name__}: {error}") from error
        self._rep, self._is_intact = rep, True

    def draw_fresh(self, rep: int) -> Any:
        """Return a sample that no estimator has seen."""
        with streams.globals_restored():
            return self.design(_generator(self._seeded(rep, _FRESH)))

    def sample(self) -> tuple[Any, Any]:
        """Return a copy of the data, and the truth.

        What the design returned is never handed out: it may be a view of what later samples use.
        """
        try:
            return _copied(self._data), self.values.get("truth")
        except Exception:  # the user's objects can raise anything
            self._is_intact = False  # so the next estimator's data are drawn again
            return _copied_where_possible(self._data), self.values.get("truth")

    def trial(self, estimator: int) -> "GeneralTrial":
        """Prepare an estimator for the current sample."""
        function, data = self.estimators[estimator], self.sample()[0]
        function = function if self._is_stateless[estimator] else streams.deep_copy(function)
        digest, asked, arguments = (
            self._seeded(self._rep, _ESTIMATORS),
            self._asked_for[estimator],
            Record(),
        )
        if "rng" in asked:
            arguments["rng"] = _generator(digest)
        if "cell" in asked:
            arguments["cell"] = copy.deepcopy(self.group.factors)
        return GeneralTrial(self, self._rep, functools.partial(function, data, **arguments))

    def seed_measure(self) -> None:
        """Seed the global generators for a measure."""
        self._seeded(self._rep, _MEASURES)


class GeneralTrial:
    """An estimator's function, bound to its data."""

    seconds_reused = 0.0

    def __init__(self, adapter: GeneralAdapter, rep: int, call: Callable[[], Any]) -> None:
        self._adapter, self._rep, self._call = adapter, rep, call

    def run(self) -> Any:
        """Call the function."""
        return self._call()

    def read(self, output: Any) -> tuple[list[Record], bool | None]:
        """Return a row for each term, with the truth if that belongs to the sample."""
        rows = rows_of(output, self._adapter.column_of)
        for name in self._adapter.sampled:
            for row in rows:
                row[name] = estimands.of_term(self._adapter.values, name, row.get("term"))
        said = [row["converged"] for row in rows if "converged" in row]
        return rows, all(said) if said else None

    def recall(self, earlier: Record) -> list[Record]:
        """Return no rows: a measure may look at any output, which the store cannot keep."""
        return []

    def describe(self, output: Any, rows: list[Record]) -> Fit:
        """Return what a measure may look at."""
        adapter, terms = self._adapter, [row.get("term") for row in rows or [{}]]
        estimates = [row.get("estimate", math.nan) for row in rows or [{}]]
        truths = [estimands.of_term(adapter.values, "truth", term) for term in terms]
        estimate, truth = estimates[0], truths[0]
        if len(terms) > 1:
            import pandas as pd  # slow, and most studies need none here

            estimate, truth = pd.Series(estimates, terms), pd.Series(truths, terms)
        return Fit(
            estimate,
            truth,
            X=None,
            y=None,
            design=adapter.design,
            cell=dict(adapter.group.factors),
            _draw_fresh=functools.partial(adapter.draw_fresh, self._rep),
            data=adapter.sample()[0],
            output=output,
        )
