"""The two kinds of study, each an adapter to the one engine: see `define.contracts.Kind`."""

import functools
from collections.abc import Collection
from typing import Any

from pmt.simulation.define.contracts import Kind
from pmt.simulation.define.entries import GENERAL, REGRESSION
from pmt.simulation.general.group import generator_parameter
from pmt.simulation.general.kind import General


@functools.cache
def kind_named(name: str) -> Kind[Any]:
    """Return a kind of study."""
    if name == GENERAL:
        return General()
    from pmt.simulation.regression.kind import Regression  # slow, and a general study needs none

    return Regression()


def kind_of(design: Any, given: Collection[str]) -> str:
    """Return the kind of a design: it is general if it is a function of a generator.

    `given` names the design's factors and arguments.
    """
    is_regression = hasattr(getattr(design, "func", design), "sample") or not callable(design)
    return REGRESSION if is_regression or not generator_parameter(design, given) else GENERAL
