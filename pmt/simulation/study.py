"""A study in Python, for scripts and notebooks. It shares the store of the commands."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from pmt._runtime.errors import unknown
from pmt._runtime.parallel import Workers
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation import planning, solving
from pmt.simulation.define import grid as grids, modules
from pmt.simulation.define.contracts import Measure
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import GENERAL, LIVE, REGRESSION, Entry
from pmt.simulation.define.plan import Plan
from pmt.simulation.define.python_objects import describe, with_arguments
from pmt.simulation.kinds import kind_named, kind_of
from pmt.simulation.precision import UntilPrecise
from pmt.simulation.replays import Replay, find
from pmt.simulation.report.views import names_in
from pmt.simulation.results import Extra, Reporting
from pmt.simulation.run import progress, runner, shards
from pmt.simulation.storage.query import Choice, Query
from pmt.simulation.storage.revisions import Revisions
from pmt.simulation.storage.store import Store
from pmt.simulation.summaries import summarising
from pmt.simulation.summaries.summarising import Request
from pmt.simulation.summaries.summary import Summary, with_tuning

if TYPE_CHECKING:
    from pmt.simulation.regression.competitors import Estimator
    from pmt.simulation.regression.designs import Design

Truth = float | str | Callable[..., object] | Mapping[str, Any] | None


class _Default(str):
    """A text that was not passed, and can be told from an equal one that was."""


_WHOLE = _Default("none")


def _estimator(name: str, thing: object, kind: str, study: Record, constants: Record) -> Entry:
    """Describe an estimator; with tuning `constants`, one variant of it."""
    if inspect.isclass(thing) and (kind != GENERAL or hasattr(thing, "fit")):
        raise UserError(f"The estimator {name} is a class. Pass an instance: {thing.__name__}().")
    try:
        thing = with_arguments(thing, constants) if constants else thing
    except (TypeError, ValueError) as error:
        raise UserError(f"Cannot tune {name} by {grids.spelled(constants)}: {error}") from error
    description, objects = describe(thing, as_it_is=kind == GENERAL)
    entry = planning.make_entry("estimator", name, description | {"study": study}, kind, objects)
    return planning.as_variant(entry, constants) if constants else entry


def _with_every_column(design: object, grid: object) -> object:
    """Give a `TableDesign` all the columns that its grid names, since a worker gets only those."""
    from pmt.simulation.regression.table_design import TableDesign  # slow, and seldom needed

    if not isinstance(design, TableDesign):
        return design
    used = [cell.get("columns", design.columns) for cell in grids.cells(grid, {})]
    every = dict.fromkeys(name for names in used for name in names)
    return replace(design, columns=list(every) if all(used) else ())


def _setting(name: str, design: object, grid: object, kind: str, options: Record) -> Entry:
    """Describe the design with its `options`, which become the keys under `study`."""
    is_factory = kind != REGRESSION or inspect.isclass(design) or not hasattr(design, "sample")
    if "columns" in grids.factor_names(grid):
        design = _with_every_column(design, grid)
    description, objects = describe(design, as_it_is=is_factory)
    study, estimands = {key: value for key, value in options.items() if value is not None}, {}
    for key in study.keys() & {"truth", "coefficients"} - {*kind_named(kind).study_keys["setting"]}:
        raise UserError(f"{key}= is {'only' if kind == GENERAL else 'not'} for a regression study.")
    for key in study.keys() & {"truth", "null_value"}:
        study[key], estimands[key] = {LIVE: key}, study[key]
    study["measures"] = dict(study.get("measures", {}))
    for key, measure in study["measures"].items():
        if not isinstance(measure, str):
            study["measures"][key], objects[key] = describe(measure, as_it_is=True)[0], measure
    description |= {"study": study, "grid": grid}
    return planning.make_entry("setting", name, description, kind, objects, estimands)


def _warn_of_stale_modules(entries: Iterable[Entry]) -> None:
    for name in dict.fromkeys(name for entry in entries if entry.live for name in entry.modules):
        if modules.is_stale(name):
            warnings.warn(
                f"The file of {name} was edited after it was imported. A study runs what you have "
                "loaded, as a direct call does. To use the edit, reload the module.",
                stacklevel=4,
            )


class Study(Reporting):
    """A design, a grid of factors, and the estimators to compare on it.

    Parameters
    ----------
    design
        A function `draw(rng, **factors)` that returns any data. For a regression study it returns
        `RegressionData`; or the design is an object with `coefficients(p)` and
        `sample(n, p, rng)`, such as a `PoissonDesign`, or a class or function that
        makes one from the further factors.
    grid : mapping, or list of mappings
        The levels of each factor, which are crossed; or the cells themselves. A design that is an
        object needs `n` and `p`, and `epsilon` and `y0` if there are outliers.
    estimators : mapping
        Names, and functions of the data. Each returns a number; or a mapping with any of
        `estimate`, `std_error`, `df`, `lower`, `upper`, `p_value` and further numbers; or a table
        with those columns and a row for each `term`. In a regression study they are scikit-learn
        estimators, or functions `f(X, y)` that give `(intercept, slopes)`, or a mapping with those
        names and further outputs.
        An estimator with a parameter `cell` gets the levels of the factors, and one with `rng` a
        generator.
    truth : number, str, function or mapping, optional
        What is estimated: a number, a factor's name, or a function of any of the factors. For
        several terms, a mapping of those. A function with a parameter `data` gives each sample a
        truth of its own.
    null_value : the same
        What the tests take for the null hypothesis; by default 0.
    measures : mapping, optional
        Names, and functions from a `Fit` to a number, such as `prediction_error`.
    tuning : mapping, optional
        For some estimators, the levels of some of their arguments. Each combination is fitted to
        the same samples.
    aim : str, optional
        The question, with which the report opens.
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
        design: "Callable[..., object] | Design",
        grid: Mapping[str, object] | Sequence[Mapping[str, object]],
        estimators: "Mapping[str, Callable[..., object] | Estimator]",
        *,
        truth: Truth = None,
        null_value: Truth = None,
        measures: Mapping[str, Measure | str] | None = None,
        tuning: Mapping[str, Mapping[str, object]] | None = None,
        aim: str | None = None,
        oracles: Iterable[str] = (),
        coefficients: str | None = None,
        reps: int | range = 100,
        seed: int = 0,
        name: str = "study",
        out: str | PathLike[str] = ".",
    ) -> None:
        oracles = [oracles] if isinstance(oracles, str) else list(oracles)
        tuning = grids.plain(dict(tuning or {}))
        for what, names in {"oracle": oracles, "estimator to tune": tuning}.items():
            for stray in (stray for stray in names if stray not in estimators):
                raise unknown(what, stray, estimators)
        if not estimators:
            raise UserError("A study needs at least one estimator.")
        levels = grids.plain(grid)
        kind = kind_of(design, grids.factor_names(levels), grids.cells(levels, {})[0])
        options = {"truth": truth, "null_value": null_value, "aim": aim}
        options |= {"measures": measures or None, "coefficients": coefficients}
        self.name, self.out = name, Path(out).expanduser().resolve()
        self._store = Store(self.out)
        self._setting_now = functools.partial(_setting, name, design, levels, kind, options)
        self._estimators_now = [
            functools.partial(_estimator, key, thing, kind, study, constants)
            for key, thing in estimators.items()
            for study in [{"oracle": True} if key in oracles else {}]
            for constants in (planning.tuning_points(key, tuning[key]) if key in tuning else [{}])
        ]
        self._reps, self._seed = reps, seed
        self._plan = Revisions(self._store).current(self._plan_now())  # later, the latest run's

    def _plan_now(self) -> Plan:
        """Return the plan of the user's code and values as they are at this moment."""
        setting, entries = self._setting_now(), tuple(now() for now in self._estimators_now)
        _warn_of_stale_modules((setting, *entries))
        parts = [(setting, entries)]
        return planning.make_plan(parts, changes={}, reps=self._reps, seed=self._seed)

    def run(
        self,
        n_jobs: int | str = 1,
        *,
        timeout: float | None = None,
        retry: bool = False,
        shard: str = _WHOLE,
        verbose: bool = True,
        mcse: Mapping[str, float] | None = None,
        level: float = 0.95,
        unconverged: str = "keep",
        extra: Extra = None,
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
            "i/K" computes only part i of K, counting from 0. "auto" finds this task's part in an
            array job of Slurm or Grid Engine.
        verbose : bool
            Print the progress and the counts of fits.
        mcse : mapping, optional
            Measures, and the Monte Carlo error that each is to reach. A cell stops when all its
            estimators have reached them, or at `reps`.
        level, unconverged, extra
            As in `summary`, for those measures.
        """
        if shard is _WHOLE and (variable := shards.array_variable()):
            warnings.warn(
                f"This is one task of an array job ({variable} is set), but it computes the whole "
                "study. Pass shard='auto' to share the work, or shard='none' if that is meant.",
                stacklevel=2,
            )
        plan = self._plan_now()
        part = shards.choose_shard(shard, plan, self._store)
        workers = Workers.from_config({"n_jobs": n_jobs})
        options = runner.Options(workers, part, timeout, retry, verbose=verbose)
        request, rule_for = Request(level, unconverged, extra or {}), None
        if mcse is not None:
            rule_for = functools.partial(
                UntilPrecise, targets=mcse, store=self._store, shard=part, request=request
            )
        runner.prepare(plan)
        self._plan = Revisions(self._store).current(plan)  # in case the run is interrupted
        outcome = runner.run(plan, self._store, {"api": "Study"}, options, rule_for)
        self._plan = outcome.plan
        if not verbose and (causes := progress.messages(outcome.accounts, with_warnings=False)):
            warnings.warn(progress.tally(outcome.accounts) + causes, stacklevel=2)
        if outcome.notice:
            warnings.warn(outcome.notice, stacklevel=2)
        return self

    def solve(
        self,
        factor: str,
        *,
        measure: str = "rejection",
        target: float,
        between: Sequence[float],
        step: float | None = None,
        n_jobs: int | str = 1,
        timeout: float | None = None,
        level: float = 0.95,
        unconverged: str = "keep",
        extra: Extra = None,
    ) -> pd.DataFrame:
        """Find the first level of a factor at which a measure reaches a target.

        Each level that is tried gets `reps` replications, which are stored. The measure must rise
        or fall steadily `between` the two levels. They are tried in multiples of `step`: by
        default 1, if they and the grid's are integers more than 2 apart, and else a fine one.

        Returns
        -------
        DataFrame
            For the other factors, the estimator and the term: that level, and the `lower` and
            `upper` ends of a 95% interval for it. An end beyond `between` is infinite. If the
            target is not crossed, the level is NaN and a warning says why. If any fits
            failed, `failures` counts those at that level.
        """
        options = runner.Options(
            Workers.from_config({"n_jobs": n_jobs}), timeout=timeout, verbose=False
        )
        question = solving.Question(factor, measure, target, between, step)
        request = Request(level, unconverged, extra or {})
        return solving.solve(self._plan_now(), question, request, self._store, options)

    def _as_last_run(self) -> Plan:
        """Return the plan, with its stops if it was last run to a wanted precision."""
        runs = (run for run in self._store.runs() if digest(run["plan"]) == self._plan.id)
        last = next(runs, Record())
        return replace(self._plan, mcse=last.get("mcse", {}), stops=last.get("stops", {}))

    def _summarise(self, request: Request) -> Summary:
        summary = summarising.summary_of(self._store, Choice.of(self._as_last_run()), request)
        if summary is None:
            raise UserError(f"{self._store.root} has no results of this study. Call run() first.")
        return summary

    def rows(self) -> pd.DataFrame:
        """Return a row for each stored fit, and for each of its terms."""
        choice = Choice.of(self._as_last_run())
        frames = [batch.rows for batch in Query(self._store, choice)]
        rows = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
        rows = summarising.with_plain_texts(
            rows.drop(columns=summarising.BOOKKEEPING, errors="ignore")
        )
        return with_tuning(rows, summarising.described(choice))

    def archive(
        self,
        path: str | PathLike[str],
        *,
        files: Iterable[str | PathLike[str]] = (),
        data: Iterable[str] | bool = (),
    ) -> Path:
        """Write a zip file with the study's code, results and versions, and return its path.

        `pmt verify` checks it on another machine. What was packed is printed.

        Parameters
        ----------
        files : paths
            Data files that your functions open.
        data : names, or True for all
            Variables with data that your functions hold, such as a table or a fitted model. The
            archive needs them, and is refused unless you agree that they go in.
        """
        from pmt.simulation.archives import writing  # slow, and a run needs none

        paths = [Path(files)] if isinstance(files, str | PathLike) else list(map(Path, files))
        agreed = data if isinstance(data, bool) else names_in(data)
        return writing.write(Path(path), self._store, [self._as_last_run()], paths, agreed)

    def replay(self, rep: int, **which: object) -> Replay:
        """Give back one replication. `which` holds the `estimator`, and the factors that vary."""
        return find(self._store, [self._plan], int(rep), grids.plain(which))
