"""How each estimator appears in figures and tables."""

import itertools
import math
import re
from typing import Any, NamedTuple

from pmt._runtime.targets import Record

_SPARE_COLOURS = ("#4477AA", "#AA3377", "#228833", "#997700", "#777777", "#EE6677", "#661100")
_FAR_ENOUGH = 120  # in RGB, of a spare colour from those that estimators name
_SPARE_MARKERS = ("h", "d", "<", ">", "p", "x", "+", "1")
# In print, any two estimators differ in at least two of these.
_GREYS, _DASHES, _MARKERS = ("0", "0.45", "0"), ("-", "--", ":", "-."), "os^DvP*X"


class Look(NamedTuple):
    """An estimator's label, and its line as Matplotlib spells it."""

    label: str
    colour: str
    marker: str
    dashes: Any = "-"
    is_hollow: bool = False

    @property
    def line(self) -> Record:
        """The arguments with which Matplotlib draws it."""
        face = "white" if self.is_hollow else self.colour
        return {"color": self.colour, "marker": self.marker, "linestyle": self.dashes, "mfc": face}

    @property
    def point(self) -> Record:
        """The arguments with which Matplotlib draws only its markers."""
        return self.line | {"linestyle": ""}


def _distance(colour: str, others: list[str]) -> float:
    """Return the distance in RGB to the nearest of those `others` that are given in hex."""
    known = (other for other in others if re.fullmatch("#[0-9a-fA-F]{6}", other))
    distances = (math.dist(bytes.fromhex(colour[1:]), bytes.fromhex(k[1:])) for k in known)
    return min([*distances, _FAR_ENOUGH])


def looks_of(estimators: Record) -> dict[str, Look]:
    """Read the estimators' `study` keys, and fill in what they leave open."""
    named = [str(entry["study"].get("colour")) for entry in estimators.values()]
    colours = sorted(_SPARE_COLOURS, key=lambda colour: -_distance(colour, named))
    spare = zip(itertools.cycle(colours), itertools.cycle(_SPARE_MARKERS))
    looks: dict[str, Look] = {}
    for name, entry in estimators.items():
        study = entry["study"]
        colour, marker = ("", "") if {"colour", "marker"} <= set(study) else next(spare)
        label = str(study.get("label", name))
        label = name if label in (other.label for other in looks.values()) else label
        looks[name] = Look(label, study.get("colour", colour), study.get("marker", marker))
    return looks


def in_grey(looks: dict[str, Look]) -> dict[str, Look]:
    """Return looks that can be told apart without colour."""
    lines = zip(*map(itertools.cycle, (_GREYS, _MARKERS, _DASHES, (False, True))), strict=False)
    return {name: Look(look.label, *next(lines)) for name, look in looks.items()}  # type: ignore[arg-type]
