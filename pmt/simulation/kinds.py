"""The kinds of study, each an adapter to the one engine: see `define.contracts.Kind`."""

import contextlib
import functools
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from pmt._runtime.targets import Record
from pmt.simulation.define import streams
from pmt.simulation.define.contracts import Kind
from pmt.simulation.define.dependencies import Dependencies
from pmt.simulation.define.entries import GENERAL, REGRESSION, REGRESSION_FUNCTION
from pmt.simulation.general.group import bound_design, generator_parameter
from pmt.simulation.general.kind import General


@functools.cache
def kind_named(name: str) -> Kind[Any]:
    """Return a kind of study."""
    if name == GENERAL:
        return General()
    from pmt.simulation.regression import kind  # slow, and a general study needs none

    return kind.Regression() if name == REGRESSION else kind.RegressionFunction()


def _returns_regression_data(design: Any, arguments: Record) -> bool:
    """Try a design whose code names `RegressionData`. If it fails, a run will say why."""
    found, function = Dependencies(), getattr(design, "func", design)
    with contextlib.suppress(Exception):  # `make_entry` will say what is wrong with it
        found.add_object("object", design)
    annotation = getattr(function, "__annotations__", {}).get("return")
    if "RegressionData" not in found.words and "RegressionData" not in str(annotation):
        return False
    with (
        contextlib.suppress(Exception),
        streams.globals_restored(),
        warnings.catch_warnings(action="ignore"),
    ):
        drawn = bound_design(design, arguments)(np.random.default_rng(0))
        return any(kind.__name__ == "RegressionData" for kind in type(drawn).__mro__)
    return True


def kind_of(design: Any, given: Collection[str], arguments: Record) -> str:
    """Return the kind of a design. A function is general, unless it draws `RegressionData`.

    `given` names the design's factors and arguments, and `arguments` holds those of one cell.
    """
    is_object = hasattr(getattr(design, "func", design), "sample") or not callable(design)
    if is_object or not generator_parameter(design, given):
        return REGRESSION
    return REGRESSION_FUNCTION if _returns_regression_data(design, arguments) else GENERAL
