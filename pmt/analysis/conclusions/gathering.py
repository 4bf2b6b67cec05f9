"""Test each effect of a model, and gather all that an answer needs."""

import numpy as np
import pandas as pd

from pmt.analysis.conclusions import means, remarks, verdicts
from pmt.analysis.conclusions.discoveries import discoveries
from pmt.analysis.conclusions.verdicts import Tested
from pmt.analysis.findings import CURVE, INTERACTION, MATTERS, Findings, Predictor
from pmt.analysis.model.diagnostics import Distribution
from pmt.analysis.model.model_fit import CheckedFit
from pmt.analysis.model.procedure import Analysis
from pmt.inference.units import FEWEST_GROUPS
from pmt.tables.dataset import term_names

_MOST_CURVES = 9  # of the clearest variables; a time that is curved is always among them
_TYPICAL_ROWS = 7  # the second fewest of their degrees of freedom serve every prediction


def _predictor(fit: CheckedFit, *, needs_every_column: bool) -> Predictor:
    design, variables, basis = fit.design, fit.design.variables, fit.quasi.basis
    used = {name for term in design.terms for name in term.variables}
    used |= set(variables.names) if needs_every_column else set()
    time = variables.time if used.intersection(variables.cycles) else None
    needed = sorted(used.difference(variables.cycles) | ({time} if time else set()))
    rows, is_typical = np.flatnonzero(fit.kept & (fit.mu > 1e-6)), np.zeros(len(fit.mu), bool)
    is_typical[rows[np.linspace(0, len(rows) - 1, _TYPICAL_ROWS).astype(int)]] = True
    df = np.sort([fit.tests.degrees_of_freedom(row) for row in design.matrix(is_typical)])
    values = {name: variables.values[name] for name in needed if name not in variables.levels}
    groups = fit.quasi.units.n_groups
    return Predictor(
        recipes=[term.recipe for term in design.terms],
        centre=design.centre,
        coefficients=fit.distribution,
        covariances=fit.tests.covariances(np.eye(len(design.centre))),
        df=float(df[min(1, len(df) - 1)]),
        dispersion_df=max(groups - 1 if groups >= FEWEST_GROUPS else fit.quasi.df, 1),
        undetermined=basis.lost,
        scale=basis.scale,
        levels={name: variables.levels[name] for name in needed if name not in values},
        ranges={name: (float(x.min()), float(x.max())) for name, x in values.items()},
        time=time,
    )


def _fitted(fit: CheckedFit) -> pd.DataFrame:
    units = fit.quasi.units
    columns = {"count": fit.quasi.deviance.y, "cases": units.counts, "weight": units.weights}
    return pd.DataFrame(columns | Distribution.of(fit)._asdict())


def findings_of(analysis: Analysis) -> Findings:
    """Return the findings, which hold neither a fit nor the table's variables."""
    fit, data = analysis.fit, analysis.fit.data
    effects = [Tested.of(analysis.effect(names)) for names in analysis.designs]
    variables = verdicts.variables(effects, analysis.searched)
    clear = set(variables["variable"][variables["verdict"] == MATTERS])
    tested = variables[(variables["kind"] != INTERACTION) & variables["p_value"].notna()]
    is_course = (tested["variable"] == fit.design.variables.time) & (tested["kind"] == CURVE)
    shown = tested["variable"][
        is_course | ((~is_course).cumsum() <= _MOST_CURVES - is_course.sum())
    ]
    additions = remarks.additions(analysis, clear)
    has_discoveries = analysis.is_selected and not analysis.has_formula and data.units.is_plain
    return Findings(
        response=data.response,
        exposure=data.roles.get("exposure"),
        lines=len(data.row_of_line),
        terms=list(term_names(data.table)),
        is_binary=fit.is_binary,
        is_selected=analysis.is_selected,
        dispersion=float(fit.quasi.dispersion),
        variables=variables,
        ratios=verdicts.ratios(effects, variables),
        set_aside=verdicts.set_aside(fit),
        left_out=data.left_out,
        shapes={effect.name: effect.shape for effect in effects},
        curves={name: means.curves(analysis.effect((name,))) for name in shown},
        pairs={effect.name: effect.pairs for effect in effects if effect.pairs},
        fitted=_fitted(fit),
        predictor=_predictor(fit, needs_every_column=has_discoveries),
        discoveries=discoveries(data, is_binary=fit.is_binary) if has_discoveries else None,
        account=[line for line in data.account if line not in data.hints],
        remarks=[
            *data.assumed,
            *additions,
            *remarks.drift(analysis, clear),
            remarks.dispersion(fit),
        ],
        additions=additions,
        faults=list(remarks.faults(analysis)),
        doubts=list(remarks.doubts(fit)),
        hints=[*remarks.hints(fit, effects), *data.hints],
    )
