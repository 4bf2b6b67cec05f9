"""From a table to the effects of its variables. docs/inference.md numbers the steps."""

from dataclasses import dataclass

import numpy as np

from pmt.analysis.checks import Checks
from pmt.analysis.controls import Controls
from pmt.analysis.effects import Effect
from pmt.analysis.fitting import ROWS_PER_COLUMN, Design, Fit, selected_fit
from pmt.analysis.formulas import Formula
from pmt.analysis.terms import INTERACTION, SEASON, Term, Variables
from pmt.inference.units import FEWEST_GROUPS
from pmt.tabular.dataset import Dataset

_MOST_ADDED = 8


@dataclass(frozen=True)
class Analysis:
    """The final fit. `searched` has, for an effect that a check found, the number that it tried."""

    fit: Fit
    effects: list[Effect]
    added: list[Term]
    lacking: list[Term]  # clearly needed, but not added
    searched: dict[str, int]
    is_selected: bool


def _adjustments(data: Dataset, variables: Variables, terms: list[Term]) -> list[Term]:
    """Return a trend, since whatever changes goes with time; and levels for a few series."""
    if (time := variables.time) is None or np.ptp(variables.values[time]) == 0:
        return []
    found = [] if any(time in term.variables for term in terms) else [variables.main(time)]
    if 1 < data.units.n_groups < FEWEST_GROUPS and data.group_names is not None:
        name = data.roles["groups"]
        if name not in variables.values:
            variables.values[name] = np.asarray(data.units.groups, float)
            variables.levels[name] = list(data.group_names)
            found.append(variables.main(name))
    return found


def _checked(fit: Fit, checks: Checks, *, has_formula: bool) -> tuple[Fit, list[Term], list[Term]]:
    """Add what is clearly needed. A formula is the user's own, so only its time gets terms."""
    added, time = list[Term](), fit.design.variables.time
    while (wider := checks.needed(fit)) is not None:
        term = wider.design.terms[-1]
        is_of_time = term.kind == SEASON or term.variables == (time,)
        if len(added) == _MOST_ADDED or (has_formula and not is_of_time):
            return fit, added, [term]
        fit = wider
        added.append(term)
    return fit, added, []


def analysis_of(data: Dataset, formula: Formula | None) -> Analysis:
    """Select the terms if they are too many, fit, check the mean, and test each variable."""
    variables = Variables(data)
    terms = formula.terms(variables) if formula else list(map(variables.main, variables.names))
    adjustments = _adjustments(data, variables, terms)
    whole = Design(variables, (*terms, *adjustments))
    is_selected = data.units.counts.sum() < ROWS_PER_COLUMN * (whole.X.shape[1] - 1)
    is_selected &= not any(term.kind == INTERACTION for term in terms)
    fit = selected_fit(data, whole, adjustments) if is_selected else Fit(data, whole)
    checks = Checks(fit)
    fit, added, lacking = _checked(fit, checks, has_formula=formula is not None)

    # Slow changes over time are in the errors already.
    unseen = [] if formula else checks.open_to(fit.design)
    unseen = [term for term in unseen if variables.time not in term.variables]
    controls = Controls(fit, [term for term in terms if term not in fit.design.terms] + unseen)
    whole, effects = whole.plus(added), []
    tested: list[tuple[str, ...]] = [(name,) for term in whole.terms for name in term.variables]
    tested += [tuple(sorted(term.variables)) for term in whole.terms if term.kind == INTERACTION]
    for names in dict.fromkeys(tested):
        if names != (data.roles.get("groups"),) or names[0] in variables.names:
            own = whole.involving(names)
            effects.append(Effect(fit, fit.design.plus(own + controls.of(own, names)), names))
    found = (term for term in added if term.kind in (INTERACTION, SEASON))
    searched = {":".join(sorted(term.variables)): checks.counts[term.kind] for term in found}
    return Analysis(fit, effects, added, lacking, searched, bool(is_selected))
