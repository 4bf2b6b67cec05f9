"""Factors, coded so that the name of a level cannot matter.

A fit takes each factor's commonest level as the reference, in place of its first. The first level's
dummy then sits in the commonest one's column.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pmt.arrays import FloatArray, IntArray
from pmt.fitting.inputs.sample import Sample


def dummies_of(sample: Sample, penalty_factors: FloatArray) -> list[IntArray]:
    """Return each factor's columns. Levels with unequal penalty factors are no factor."""
    if (coding := sample.coding) is None:
        return []
    each = (np.flatnonzero(coding.columns == j) for j, levels in enumerate(coding.levels) if levels)
    return [
        dummies
        for dummies in each
        if (penalty_factors[dummies] == penalty_factors[dummies[0]]).all()
    ]


@dataclass(frozen=True)
class Recoding:
    """The user's intercept and slopes are `matrix` times those of the recoded `sample`."""

    sample: Sample
    matrix: sparse.csr_array
    columns: IntArray  # of the factors that were recoded

    @classmethod
    def of(cls, sample: Sample, factors: list[IntArray]) -> "Recoding | None":
        """Return None if every reference is the commonest level already.

        Of equally common levels, that with the larger responses is taken.
        """
        q, changed = sample.X.shape[1] + 1, []
        marks = sample.weights * np.array([sample.y**2, sample.y, np.ones(len(sample.y))])
        sums, matrix = marks @ sample.X, sparse.lil_array(sparse.eye_array(q))
        for dummies in factors:
            levels = np.column_stack(
                [marks.sum(axis=1) - sums[:, dummies].sum(axis=1), sums[:, dummies]]
            )
            if commonest := np.lexsort(levels.astype(np.float32))[-1]:
                matrix[1 + dummies, 1 + dummies[commonest - 1]] = -1.0
                matrix[0, 1 + dummies[commonest - 1]] = 1.0
                changed.append(dummies)
        if not changed:
            return None
        matrix, ones = matrix.tocsr(), np.ones((len(sample.y), 1))
        if isinstance(sample.X, np.ndarray):
            X = np.ascontiguousarray(np.hstack([ones, sample.X]) @ matrix[:, 1:])
        else:
            X = sparse.hstack([sparse.csr_array(ones), sample.X], format="csr") @ matrix[:, 1:]
        return cls(replace(sample, X=X, coding=None), matrix, np.concatenate(changed))
