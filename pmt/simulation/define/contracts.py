"""What the engine asks of an estimator, and of a kind of study. mypy checks both kinds against it.

A regression's `Design` and `Estimator` are declared in `regression/`.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from pmt._runtime.targets import Record
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.plan import Group

if TYPE_CHECKING:
    import pandas as pd

G = TypeVar("G", bound=Group)
TEXT = "text:"  # begins the stored column of a text output, so that no column has two types
KEPT = "kept:"  # begins a stored column of bytes, from which a fit can be measured again


@runtime_checkable
class SelfChecking(Protocol):
    """An estimator that can tell before a run that it could fit no data."""

    def check(self) -> None:
        """Raise an `ArgumentError` if an argument is impossible or a program is missing."""


@runtime_checkable
class WarmingUp(Protocol):
    """An estimator with a one-off cost, which no timed fit should pay."""

    def warm_up(self) -> None:
        """Load whatever the first fit would load."""


@runtime_checkable
class Fingerprinted(Protocol):
    """A design or an estimator whose results depend on more than its code and its arguments."""

    @property
    def fingerprint(self) -> object:
        """A value that changes when the results could, such as the hash of a file."""


def unset_arguments(estimator: Callable[..., object]) -> set[str]:
    """Return an estimator's arguments after the first that are required, or None by default."""
    if (declared := getattr(estimator, "_asks_for", None)) is not None:
        return set(declared)
    with contextlib.suppress(TypeError, ValueError):  # a built-in may have no signature
        parameters = list(inspect.signature(estimator).parameters.values())[1:]  # after the data
        named = (p for p in parameters if not p.kind.name.startswith("VAR"))
        return {p.name for p in named if p.default is p.empty or p.default is None}
    return set()


def asked_for(estimator: Callable[..., object]) -> set[str]:
    """Tell which of the arguments `cell` and `rng` an estimator takes."""
    return unset_arguments(estimator) & {"cell", "rng"}


@dataclass(frozen=True)
class Fit:
    """One estimator's result on one sample, as a measure sees it.

    Attributes
    ----------
    estimate, truth
        Numbers; or Series by term, if the estimator gives several. In a regression study they are
        arrays: the intercept, then the slopes.
    data
        The sample. In a regression study it is the `RegressionData`; or `(X, y)`, with the
        outliers, if the design is an object.
    output
        What the estimator returned; in a regression study, the `estimate`.
    model, X, y
        In a regression study: the fitted estimator, and the sample. Elsewhere they are None.
    design
    cell : dict
        The level of each factor.
    fresh
        Another sample of the cell, the same for every estimator. In a regression study it has at
        least 1000 rows, and no outliers.
    """

    estimate: Any
    truth: Any
    X: Any
    y: Any
    design: object
    cell: Record
    data: Any
    output: Any
    _draw_fresh: Callable[[], Any] = field(repr=False)
    _fitted: Callable[[], Any] = field(repr=False, default=lambda: None)

    @property
    def model(self) -> Any:
        """The fitted estimator of a regression study. A stored fit is computed again for this."""
        return self._fitted()

    @property
    def fresh(self) -> Any:
        """Another sample of the cell, which no estimator has seen."""
        return self._draw_fresh()


Measure = Callable[[Fit], float]


class Trial(Protocol):
    """One estimator, ready to be fitted to one sample."""

    seconds_reused: float  # processor time that earlier fits to this sample spared it

    def run(self) -> Any:
        """Fit, and return the output. Only this is timed."""

    def read(self, output: Any) -> tuple[list[Record], bool | None]:
        """Return the output as rows of the store, and whether the fit converged, if it says."""

    def recall(self, earlier: Record) -> list[Record]:
        """Return the rows of an `earlier` stored fit in place of a run, if they still hold."""

    def describe(self, output: Any, rows: list[Record]) -> Fit:
        """Return what a measure may look at."""


class Adapter(Protocol):
    """Draws the samples of one group, and sets its estimators to work on them."""

    estimators: Sequence[object]

    def draw(self, rep: int, cell: int) -> None:
        """Make this sample the current one. Asking for it again costs nothing."""

    def sample(self) -> tuple[Any, Any]:
        """Return a copy of the current sample, and its truth."""

    def trial(self, estimator: int) -> Trial:
        """Prepare an estimator for the current sample, and seed the global generators for it."""

    def seed_measure(self) -> None:
        """Seed the global generators for a measure."""


@dataclass(frozen=True)
class Batch:
    """The stored rows of some groups of one setting. A row's `_group` is its index in `groups`."""

    rows: "pd.DataFrame"  # sorted by cell, estimator and replication
    keys: list[str]  # the columns that identify a cell
    groups: Sequence[Group] = ()
    truths: Sequence[Mapping[str, float]] = ()  # of each group's terms, as its files state them


class WholeFits(NamedTuple):
    """Measures of a fit as a whole, where those of its single terms are not the main ones."""

    rows: "pd.DataFrame"  # one for each fit
    means: dict[str, str]  # each measure, and the column that it averages
    medians: Sequence[str]  # the columns whose median and MAD are given


class Kind(Protocol[G]):
    """All that differs between kinds of study. The engine plans, runs, stores and reports."""

    name: str
    group: type[G]
    study_keys: Mapping[str, tuple[str, ...]]  # under `study`, of a "setting" and an "estimator"

    def build(self, role: str, entry: Entry) -> object:
        """Return a "setting"'s design or an "estimator", and refuse one that cannot serve."""

    def expand(
        self, setting: Entry, estimators: tuple[Entry, ...], changes: Record, seed: int
    ) -> list[G]:
        """Return the groups of a setting's grid, in which `changes` replace some levels."""

    def try_arguments(self, estimator: Any) -> None:
        """Raise an `ArgumentError` if the estimator's arguments would fail on any data."""

    def load_solver(self) -> None:
        """Compile or load what our estimators need, so that no timed fit pays for that."""

    def announce(self, groups: list[G]) -> str:
        """Return what a run says about the truth before it begins."""

    def adapter(self, group: G, *, alone: bool) -> contextlib.AbstractContextManager[Adapter]:
        """Prepare to fit. An estimator that runs `alone` shares no work, and skips none."""

    def annotated(self, batch: Batch) -> "pd.DataFrame":
        """Return the batch's rows, with what only the plan knows about them."""

    def terms(self, batch: Batch) -> Iterator["pd.DataFrame"]:
        """Yield a row for each fit and term, in portions: the outputs, `truth` and `null_value`."""

    def whole_fits(self, batch: Batch, level: float) -> WholeFits | None:
        """Return the measures of whole fits, if this kind has any."""
