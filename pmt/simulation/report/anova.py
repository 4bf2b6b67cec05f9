"""Which factors explain a measure: an analysis of variance of the cells."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse

from pmt.arrays import FloatArray, IntArray
from pmt.exceptions import UserError
from pmt.reporting.table import Table
from pmt.simulation.report.views import View
from pmt.simulation.summaries.summary import UNCONVERGED

_RANK_TOLERANCE = 1e-6  # the dummies are 0 or 1, so it needs no scale


def _numbers(view: View, keys: list[str]) -> IntArray:
    """Number the combinations of these factors' levels, and return the number of each row."""
    return view.levels.groupby(keys, dropna=False, observed=True).ngroup().to_numpy()  # type: ignore[no-any-return]


def _dummies(numbers: IntArray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(numbers)), (np.arange(len(numbers)), numbers)))


def _basis(terms: list[IntArray], blocks: IntArray) -> sparse.csr_array:
    """Return an orthonormal basis of the dummies of terms whose levels each lie in one block."""
    order, pieces = np.argsort(blocks, kind="stable"), []
    for rows in np.split(order, np.cumsum(np.bincount(blocks))[:-1]):
        dummies = np.hstack([term[rows, None] == np.unique(term[rows]) for term in terms])
        vectors, lengths, _ = np.linalg.svd(dummies.astype(float), full_matrices=False)
        pieces.append(vectors[:, lengths > _RANK_TOLERANCE])
    return sparse.csr_array(sparse.block_diag(pieces))[np.argsort(order)]


def _fit(values: FloatArray, terms: list[IntArray], blocks: IntArray) -> tuple[int, float]:
    """Regress on the dummies of the terms. Return their rank, and the residual sum of squares.

    The `blocks` are the levels of the largest factor. Terms that are nested in it are projected
    out block by block, so only the few other dummies enter a dense matrix.
    """
    nested, others = list[IntArray](), list[IntArray]()
    for term in terms:
        is_nested = len(np.unique(term * len(blocks) + blocks)) == term.max() + 1
        (nested if is_nested else others).append(term)
    columns = sparse.hstack([*map(_dummies, others), values[:, None]], format="csr")
    products, rank = (columns.T @ columns).toarray(), 0
    if nested:
        projections = _basis(nested, blocks).T @ columns
        products, rank = products - (projections.T @ projections).toarray(), projections.shape[0]
    eigenvalues, vectors = np.linalg.eigh(products[:-1, :-1])
    kept = eigenvalues > _RANK_TOLERANCE
    explained = (vectors[:, kept].T @ products[:-1, -1]) ** 2 / eigenvalues[kept]
    return rank + int(kept.sum()), max(products[-1, -1] - explained.sum(), 0.0)


def anova(view: View, measure: str, *, log: bool = False) -> pd.DataFrame:
    """Return the sequential sums of squares of the factors, the estimator, and their pairs.

    In a fully crossed grid their order does not matter. `attrs["noise_share"]` is the sum of the
    squared Monte Carlo errors over the total. Noise is expected to add no more than that.
    """
    values, errors = (view.rows.get(k, np.nan) for k in (measure, f"{measure}_mcse"))
    if not np.isfinite(values).all() or (log and values.min() <= 0):
        raise UserError(
            f"The {measure} is not finite{' and positive' if log else ''} in every cell."
        )
    values, errors = (np.log(values), errors / values) if log else (values, errors)
    keys = [*view.varying, *(["estimator"] if len(view.of("estimator")) > 1 else [])]
    centred = values.to_numpy(float) - values.mean()
    if not keys or not (total := centred @ centred):
        raise UserError(f"The {measure} does not vary among the cells and the estimators.")
    blocks = _numbers(view, [max(keys, key=lambda key: len(view.of(key)))])
    terms, rows, (rank, unexplained) = [np.zeros(len(centred), int)], [], (1, total)
    for term in (*itertools.combinations(keys, 1), *itertools.combinations(keys, 2)):
        terms.append(_numbers(view, list(term)))
        new_rank, left = _fit(centred, terms, blocks)
        if new_rank > rank:
            rows.append((":".join(term), new_rank - rank, max(unexplained - left, 0)))
            rank, unexplained = new_rank, left
    if df := len(centred) - rank:
        rows.append(("residual", df, unexplained))
    table = pd.DataFrame(rows, columns=["source", "df", "sum_of_squares"])
    table["share"], table["unconverged_rule"] = (
        table["sum_of_squares"] / total,
        view.summary.unconverged,
    )
    table.attrs["noise_share"] = float(np.sum(errors**2) / total)
    return table


def anova_table(view: View, measure: str, name: str) -> Table:
    """Return the analysis for a report, with the largest shares first."""
    log = view.shown(measure).best == "lowest" and bool(view.rows[measure].min() > 0)
    data = anova(view, measure, log=log)
    rows = data.sort_values("share", ascending=False, kind="stable")
    sources = (" by ".join(map(view.name, source.split(":"))) for source in rows["source"])
    shown = pd.DataFrame({"source": list(sources), "df": rows["df"].astype(str).tolist()})
    shown["share %"] = [f"{100 * share:.1f}" for share in rows["share"]]
    noun = f"log of the {view.shown(measure).noun}" if log else view.shown(measure).noun
    caption = (
        f"Which factors explain the {noun}: {view.title}. "
        "Shares of its sum of squares over the cells and the estimators. Monte Carlo error is "
        f"expected to make up at most {data.attrs['noise_share']:.1%} of the total. "
        f"{UNCONVERGED[view.summary.unconverged]}"
    )
    return Table(name, caption, shown, data)
