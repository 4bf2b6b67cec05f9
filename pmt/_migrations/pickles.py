"""The state of an object in a pickle that has no version: those of releases 0.1 to 0.4."""

import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

_RENAMED_FIELDS = {
    "MixtureSandwich": {"chances": "regular", "fixed_excess": "fixed_dispersion"},
    "Suspects": {"is_in_clump": "is_in_cluster"},
}


def upgraded(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that an object of this class has today, given those it had."""
    renamed, lineage = _RENAMED_FIELDS.get(kind.__name__, {}), [k.__name__ for k in kind.__mro__]
    state = {renamed.get(name, name): value for name, value in state.items()}
    if "GeneralizedLinearModel" in lineage:
        state.setdefault("verbose", False)
    if "RobustRegressor" in lineage:
        state.setdefault("zeros", "data")
        if "coef_" in state:  # release 0.2 had no model of extra zeros
            state.setdefault("zero_intercept_", -np.inf)
            state.setdefault("zero_coef_", np.zeros_like(state["coef_"]))
    return state


def upgraded_parcel(state: dict[str, Any], pickled: Callable[[object], object]) -> dict[str, Any]:
    """Return the state of a `Parcel` from an archive of version 1, which held only constants."""
    attributes = tuple(
        (f"{module}:", name, pickled(value))
        for (module, name), value in state["_constants"].items()
    )
    return state | {"_token": uuid.uuid4().hex, "_attributes": attributes}
