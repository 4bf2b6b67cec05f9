"""From a table to the effects of its variables. docs/inference.md numbers the steps."""

from dataclasses import dataclass

import numpy as np

from pmt.analysis.findings import INTERACTION, SEASON
from pmt.analysis.model.checks import Checks
from pmt.analysis.model.controls import Controls
from pmt.analysis.model.effects import Effect
from pmt.analysis.model.formulas import Formula
from pmt.analysis.model.model_fit import ROWS_PER_COLUMN, CheckedFit, ModelMatrix, selected_fit
from pmt.analysis.model.rows import distinct_rows
from pmt.analysis.model.terms import Term, Variables
from pmt.inference.units import FEWEST_GROUPS
from pmt.tables.dataset import Dataset

_MOST_ADDED = 8


@dataclass(frozen=True)
class Analysis:
    """The final fit, and for each variable or interaction the design in which it is tested."""

    fit: CheckedFit
    designs: dict[tuple[str, ...], ModelMatrix]
    added: list[Term]
    lacking: list[Term]  # clearly needed, but not added
    searched: dict[str, int]  # for an effect that a check found, the number that it tried
    is_selected: bool
    has_formula: bool

    def effect(self, names: tuple[str, ...]) -> Effect:
        """Return the effect of one variable, or of an interaction."""
        return Effect(self.fit, self.designs[names], names)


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


def analysis_of(table: Dataset, formula: Formula | None) -> Analysis:
    """Select the terms if they are too many, fit, check the mean, and choose the controls."""
    data = distinct_rows(table)
    variables = Variables(data)
    terms = formula.terms(variables) if formula else list(map(variables.main, variables.names))
    adjustments = _adjustments(data, variables, terms)
    whole = ModelMatrix(variables, (*terms, *adjustments))
    is_selected = data.units.counts.sum() < ROWS_PER_COLUMN * (len(whole.owners) - 1)
    is_selected &= not any(term.kind == INTERACTION for term in terms)
    fit = selected_fit(data, whole, adjustments) if is_selected else CheckedFit(data, whole)
    checks, added, lacking = Checks(fit), list[Term](), list[Term]()
    while not lacking and (wider := checks.needed(fit)) is not None:
        term = wider.design.terms[-1]
        # A formula is the user's own, so only its time gets terms.
        is_of_time = term.kind == SEASON or term.variables == (variables.time,)
        if len(added) == _MOST_ADDED or (formula and not is_of_time):
            lacking.append(term)
        else:
            fit = wider
            added.append(term)

    # Slow changes over time are in the errors already.
    unseen = [] if formula else checks.open_to(fit.design)
    unseen = [term for term in unseen if variables.time not in term.variables]
    controls = Controls(fit, [term for term in terms if term not in fit.design.terms] + unseen)
    whole, designs = whole.plus(added), {}
    tested: list[tuple[str, ...]] = [(name,) for term in whole.terms for name in term.variables]
    tested += [tuple(sorted(term.variables)) for term in whole.terms if term.kind == INTERACTION]
    for names in dict.fromkeys(tested):
        if names != (data.roles.get("groups"),) or names[0] in variables.names:
            involved = whole.involving(names)
            designs[names] = fit.design.plus(involved + controls.of(involved, names))
    found = (
        term
        for term in added
        if term.kind in (INTERACTION, SEASON) or term.variables == (variables.time,)
    )
    searched = {":".join(sorted(term.variables)): checks.counts[term.kind] for term in found}
    return Analysis(fit, designs, added, lacking, searched, bool(is_selected), bool(formula))
