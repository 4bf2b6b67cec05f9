"""Results that were published earlier, beside those of one's own estimators."""

from dataclasses import replace

import pandas as pd

from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define.entries import REGRESSION
from pmt.simulation.planning import make_entry
from pmt.simulation.summaries.summary import Summary

_SUFFIX = "_published"
_OF_THE_OUTPUT = ("measures", "coefficients")  # keys of a setting that change no sample


def _has_same_samples(setting: Record, published: Record | None) -> bool:
    """Tell whether two records of a setting differ at most in what they measure and store."""
    if published is None:
        return False
    if setting["id"] == published["id"]:
        return True
    study = {k: v for k, v in setting["study"].items() if k not in _OF_THE_OUTPUT}
    study |= {k: v for k, v in published["study"].items() if k in _OF_THE_OUTPUT}
    description = setting["arguments"] | {"grid": setting["grid"], "study": study}
    try:
        return make_entry("setting", setting["name"], description, REGRESSION).id == published["id"]
    except UserError:  # its code cannot be imported here, so it is not the published design
        return False


def beside(ours: Summary, published: Summary) -> Summary:
    """Add the published estimators in those of our cells that have the very same design.

    Nothing is added unless we have an estimator that the published results lack. Nor is one added
    to a cell in which we have run it ourselves.
    """
    computed, theirs = (summary.provenance["estimators"] for summary in (ours, published))
    settings = [
        name
        for name, setting in ours.provenance["settings"].items()
        if ours.kind == published.kind == REGRESSION
        and (ours.level, ours.unconverged) == (published.level, published.unconverged)
        and not (ours.factors(name) or published.factors(name))
        and _has_same_samples(setting, published.provenance["settings"].get(name))
    ]
    cells, keys = ours.of(settings).cells, published.of(settings).keys
    if set(cells["estimator"]) <= set(theirs):
        return ours
    cells = cells[[*keys, "estimator"]].astype(published.cells.dtypes[keys].to_dict())
    same = [name for name in computed if computed[name]["id"] == theirs.get(name, {}).get("id")]
    repeated = pd.MultiIndex.from_frame(cells[cells["estimator"].isin(same)])
    added = published.cells.merge(cells[keys].drop_duplicates())
    added = added[~pd.MultiIndex.from_frame(added[[*keys, "estimator"]]).isin(repeated)]
    if not len(added):
        return ours
    names = {name: name + _SUFFIX * (name in computed) for name in added["estimator"].unique()}
    entries = {}
    for name, new in names.items():
        label = f"{theirs[name]['study'].get('label', name)} (published)"
        entries[new] = theirs[name] | {
            "name": new,
            "study": theirs[name]["study"] | {"label": label},
        }
    mine = next(name for name in computed if name not in theirs)
    text = (
        "Estimators marked (published) are taken from the published summary, and were not computed "
        "again. Their errors are not paired with yours. For paired errors, run one of them beside "
        f"yours, as in estimators=[{mine},{next(iter(names))}]."
    )
    added = added.assign(estimator=added["estimator"].map(names))
    return replace(
        ours,
        cells=pd.concat([ours.cells, added], ignore_index=True),
        provenance=ours.provenance | {"estimators": computed | entries, "published": text},
    )
