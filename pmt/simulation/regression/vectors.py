"""Whole vectors of coefficients in the store, and the columns of single terms that they give."""

import zlib
from typing import TYPE_CHECKING

import numpy as np

from pmt.arrays import FloatArray
from pmt.simulation.define.contracts import KEPT, Batch
from pmt.simulation.regression.group import term_name

if TYPE_CHECKING:
    import pandas as pd

_FEW_SLOPES = 20  # a design with no more has all of them summarised


def packed(values: FloatArray) -> bytes:
    """Return a vector as bytes, in which zeros take next to no room."""
    return zlib.compress(values.astype("<f8").tobytes(), 1)


def unpacked(content: bytes) -> FloatArray:
    """Invert `packed`."""
    return np.frombuffer(zlib.decompress(content), "<f8").copy()


def _terms(batch: Batch, truths: "pd.Series") -> list[int]:
    """Return the intercept, and the slopes that are true in every sample of some cell; or all."""
    terms, keeps_all = {0}, batch.groups[0].setting.study.get("coefficients") == "all"
    for _, of_cell in truths.groupby(batch.rows["_group"]):
        each = [unpacked(content) for content in of_cell.unique()]
        p = min(map(len, each)) - 1
        is_true = np.all([truth[: 1 + p] for truth in each], axis=0)
        terms.update(np.flatnonzero(is_true | keeps_all | (p <= _FEW_SLOPES)).tolist())
    return sorted(terms)


def with_terms(batch: Batch) -> "pd.DataFrame":
    """Return the rows without their vectors. Any with a truth give columns for some terms."""
    rows = batch.rows.drop(columns=[name for name in batch.rows if name.startswith(KEPT)])
    if f"{KEPT}truth" not in batch.rows:
        return rows
    terms = np.array(_terms(batch, batch.rows[f"{KEPT}truth"].dropna()))
    parts: dict[str, FloatArray] = {}
    for sort, vector in {"truth": "truth", "estimate": "estimate", "se": "errors"}.items():
        values = np.full((len(rows), len(terms)), np.nan)
        for row, content in enumerate(batch.rows.get(KEPT + vector, ())):
            if isinstance(content, bytes):
                whole = unpacked(content)
                values[row, terms < len(whole)] = whole[terms[terms < len(whole)]]
        parts |= {
            f"{sort}_{term_name(j)}": column for j, column in zip(terms, values.T, strict=True)
        }
    return rows.join(type(rows)(parts, rows.index))
