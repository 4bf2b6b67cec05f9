"""A study in Python, for scripts and notebooks. It shares the store of the commands."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from pmt.exceptions import UserError
from pmt.runtime.errors import unknown
from pmt.runtime.parallel import Workers
from pmt.runtime.targets import Record
from pmt.simulation.define import grid as grids
from pmt.simulation.define.entries import LIVE, Entry, make_entry
from pmt.simulation.define.kinds import GENERAL, kind_named, kind_of
from pmt.simulation.define.plan import make_plan
from pmt.simulation.define.python_objects import describe
from pmt.simulation.define.released_ids import with_released_ids
from pmt.simulation.replays import find
from pmt.simulation.report.summary import Summary, summary_of
from pmt.simulation.run import progress, runner
from pmt.simulation.run.replay import Replay
from pmt.simulation.run.shards import parse_shard
from pmt.simulation.storage.query import Choice, stored_groups
from pmt.simulation.storage.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Truth = float | str | Callable[..., object] | Mapping[str, Any] | None


def _estimator(name: str, thing: object, kind: str, is_oracle: bool) -> Entry:
    if inspect.isclass(thing) and (kind != GENERAL or hasattr(thing, "fit")):
        raise UserError(f"The estimator {name} is a class. Pass an instance: {thing.__name__}().")
    description, objects = describe(thing, as_it_is=kind == GENERAL)
    study = {"oracle": True} if is_oracle else {}
    return make_entry("estimator", name, description | {"study": study}, kind, objects)


def _setting(name: str, design: object, grid: object, kind: str, options: Record) -> Entry:
    """Describe the design with its `options`, which become the keys under `study`."""
    is_factory = kind == GENERAL or inspect.isclass(design) or not hasattr(design, "sample")
    description, objects = describe(design, as_it_is=is_factory)
    study, aside = {key: value for key, value in options.items() if value is not None}, {}
    if strays := [key for key in study if key not in kind_named(kind).STUDY_KEYS["setting"]]:
        other = (
            "with `sample` and `coefficients`" if kind == GENERAL else "that is a function of rng"
        )
        raise UserError(f"{strays[0]}= is only for a design {other}.")
    for key in study.keys() & {"truth", "null_value"}:
        study[key], aside[key] = {LIVE: key}, study[key]
    study["measures"] = dict(study.get("measures", {}))
    for key, measure in study["measures"].items():
        if not isinstance(measure, str):
            study["measures"][key], objects[key] = describe(measure, as_it_is=True)[0], measure
    if not study["measures"]:
        del study["measures"]
    return make_entry(
        "setting", name, description | {"study": study, "grid": grid}, kind, objects, aside
    )


class Study:
    """A design, a grid of factors, and the estimators to compare on it.

    Parameters
    ----------
    design
        A function `draw(rng, **factors)` that returns any data. For a regression study, instead an
        object with `coefficients(p)` and `sample(n, p, rng)`, such as a `PoissonDesign`, or a class
        or function that makes one from the further factors.
    grid : mapping, or list of mappings
        The levels of each factor, which are crossed; or the cells themselves. A regression study
        needs `n` and `p`, and `epsilon` and `y0` if there are outliers.
    estimators : mapping
        Names, and functions of the data. Each returns a number; or a mapping with any of
        `estimate`, `std_error`, `df`, `lower`, `upper`, `p_value` and further numbers; or a table
        with those columns and a row for each `term`. In a regression study they are scikit-learn
        estimators, or functions `f(X, y)` that give `(intercept, slopes)`.
    truth : number, str, function or mapping, optional
        What is estimated: a number, a factor's name, or a function of any of the factors. For
        several terms, a mapping of those.
    null_value : the same
        What the tests take for the null hypothesis; by default 0.
    measures : mapping, optional
        For regression: names, and functions from a `Fit` to a number, such as `prediction_error`.
    oracles : names
        For regression: the estimators that are given the true columns of the clean sample.
    coefficients : "all", optional
        For regression: store every estimate, also of the slopes that are truly zero.
    reps : int or range
        The samples drawn in each cell, or the numbers of those to compute.
    seed : int
        The same seed gives the same samples.
    name : str
        With the seed, it decides the random streams.
    out : path
        The folder that receives results/ and figures/.
    """

    def __init__(
        self,
        design: object,
        grid: Mapping[str, object] | Sequence[Mapping[str, object]],
        estimators: Mapping[str, object],
        *,
        truth: Truth = None,
        null_value: Truth = None,
        measures: Mapping[str, Callable[..., float] | str] | None = None,
        oracles: Iterable[str] = (),
        coefficients: str | None = None,
        reps: int | range = 100,
        seed: int = 0,
        name: str = "study",
        out: str | PathLike[str] = ".",
    ) -> None:
        oracles = [oracles] if isinstance(oracles, str) else list(oracles)
        if strays := [oracle for oracle in oracles if oracle not in estimators]:
            raise unknown("oracle", strays[0], estimators)
        if not estimators:
            raise UserError("A study needs at least one estimator.")
        levels = grids.plain(grid)
        self._kind = kind = kind_of(design, grids.factor_names(levels))
        options = {"truth": truth, "null_value": null_value}
        options |= {"measures": measures or None, "coefficients": coefficients}
        setting = _setting(name, design, levels, kind, options)
        entries = tuple(_estimator(k, thing, kind, k in oracles) for k, thing in estimators.items())
        self.name, self.out = name, Path(out).expanduser().resolve()
        self._store = Store(self.out)
        plan = make_plan([(setting, entries)], changes={}, reps=reps, seed=seed)
        self._plan = with_released_ids(plan, self._store.notes("run"))

    def run(
        self,
        n_jobs: int | str = 1,
        *,
        timeout: float | None = None,
        retry: bool = False,
        shard: str = "none",
        verbose: bool = True,
    ) -> Self:
        """Compute what the store lacks; so repeating the call resumes.

        Parameters
        ----------
        n_jobs : int or "all"
            Worker processes.
        timeout : float, optional
            Seconds for one fit of an estimator that is not pmt's.
        retry : bool
            Compute the stored failures again.
        shard : str
            "i/K" computes only part i of K, counting from 0.
        verbose : bool
            Print the progress and the counts of fits.
        """
        options = runner.Options(
            Workers.from_config({"n_jobs": n_jobs}),
            shard=parse_shard(shard),
            timeout=timeout,
            retry=retry,
            verbose=verbose,
        )
        runner.prepare(self._plan)
        accounts = runner.run(self._plan, self._store, {"api": "Study"}, options)
        if not verbose and (causes := progress.messages(accounts, with_warnings=False)):
            warnings.warn(progress.tally(accounts) + causes, stacklevel=2)
        return self

    def _summary(self, level: float) -> Summary:
        if (summary := summary_of(self._store, Choice.of(self._plan), level=level)) is None:
            raise UserError(f"{self._store.root} has no results of this study. Call run() first.")
        for text in summary.notices:
            warnings.warn(text, stacklevel=3)
        return summary

    def rows(self) -> pd.DataFrame:
        """Return a row for each stored fit, and for each of its terms."""
        groups = stored_groups(self._store, Choice.of(self._plan), None, set())
        frames = [kind_named(self._kind).rows(group).assign(**group.levels) for group in groups]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each cell, estimator and term, with Monte Carlo errors. It fits nothing.

        Intervals have this `level`, and tests one minus it.
        """
        return self._summary(level).cells

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """Return each coefficient's bias, standard errors, coverage and rate of selection.

        Outside regression studies, this is `summary`.
        """
        summary = self._summary(level)
        return summary.cells if self._kind == GENERAL else summary.estimates

    def paired(self) -> pd.DataFrame:
        """Return the paired difference and ratio of MSEs, for each two estimators."""
        return self._summary(0.95).paired

    def figure(
        self, measure: str = "mse", *, plot: str = "curves", level: float = 0.95
    ) -> "Figure":
        """Draw a column of `summary()` over the factors that vary.

        Outside regression studies, `plot` may also be "lollipop", "nested_loop" or "zip".
        """
        import matplotlib  # slow, and a run needs none

        from pmt.publishing.drawing import STYLE

        summary = self._summary(level)
        with matplotlib.rc_context(STYLE):
            return kind_named(self._kind).figure(summary, self.name, measure, plot)  # type: ignore[no-any-return]

    def report(self, *, overwrite: bool = False, level: float = 0.95) -> Path:
        """Write the summaries, figures, tables and one page with them all; return the page."""
        from pmt.simulation.report import files  # which needs Matplotlib

        summary = self._summary(level)
        folder = files.write_summaries(self.out, {"results": summary}, overwrite=overwrite)
        sections = kind_named(self._kind).sections(summary, [self.name], "")
        sections += files.closing_sections({"study": summary})
        lead = "\n".join([files.OWN_LEAD, *summary.notices])
        files.publish(folder, files.OWN_TITLE, lead, sections, Workers())
        return folder / files.PAGE

    def replay(self, rep: int, **which: object) -> Replay:
        """Give back one replication. `which` holds the `estimator`, and the factors that vary."""
        return find(self._store, [self._plan], int(rep), grids.plain(which))
