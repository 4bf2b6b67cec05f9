"""What else must be in the model when one variable is tested.

A term that was left out may still have an effect, too small to be seen. A variable that goes with
that term would be credited with it. So each variable is tested beside the terms that predict it:
double selection.

References
----------
Belloni, Chernozhukov and Hansen (2014). Inference on treatment effects after selection among
high-dimensional controls. Review of Economic Studies 81, 608-650.
"""

from collections import defaultdict

import numpy as np
from scipy import special

from pmt.analysis.model.model_fit import CheckedFit, ModelMatrix
from pmt.analysis.model.terms import Term
from pmt.arrays import FloatArray

_LEVEL = 0.2  # for all the columns together; a needless control costs little
_LEAST_SHARE = 0.05  # of the variable's variance. A control that explains less cannot mislead.
_SAME = 1e-6  # with less left over, the variable is the user's own way to write that term
_TIE = 1e-4
_BLOCK = 2**19  # rows times terms, that are built at a time
_ROWS_PER_CONTROL = 8
_ROWS_PER_DF = 3  # in an independent sample, for a normal column


def _orthonormal(columns: FloatArray) -> FloatArray:
    """Return a basis of what is left of some columns, which had a length of 1."""
    left, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, lengths > 1e-5]


class Controls:
    """Chooses among the terms of a `pool`, none of which is in the fit."""

    def __init__(self, fit: CheckedFit, pool: list[Term]) -> None:
        self.fit, self.rows = fit, fit.quasi.whitened.merged()
        self.pool = ModelMatrix(fit.design.variables, tuple(pool))
        self.holding = defaultdict[str, list[Term]](list)
        for term in pool:
            for name in term.variables:
                self.holding[name].append(term)
        # The pool's columns less their part in the fit. They are many, so they are kept in single
        # precision, each scaled to a length of 1 before that part is taken out.
        Q, width = self.rows.Q, len(self.pool.owners) - 1
        self.rest = np.empty((len(Q), width), np.float32, order="F")
        self.explained, self.rest_sizes = np.empty((Q.shape[1], width)), np.empty(width)
        step = max(_BLOCK // len(Q), 1)
        for terms in (pool[k : k + step] for k in range(0, len(pool), step)):
            columns = ModelMatrix(fit.design.variables, tuple(terms)).matrix(fit.kept)[:, 1:]
            columns *= self.rows.loadings[:, None]
            columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
            places = self.pool.columns_of(terms) - 1
            self.explained[:, places] = Q.T @ columns
            columns -= Q @ self.explained[:, places]
            self.rest[:, places], self.rest_sizes[places] = columns, np.sum(columns**2, axis=0)

    def _unexplained_part(self, terms: list[Term]) -> tuple[FloatArray, FloatArray, float]:
        """Return what only these terms explain, its part in the fit, and the effective rows."""
        fit, rows = self.fit, self.rows.df
        inside = [term for term in terms if term in fit.design.terms]
        held = fit.tests.contrasts(fit.design.columns_of(inside))
        directions = np.linalg.qr(fit.quasi.whitening.T @ held)[0]
        if held.size and not fit.data.units.is_plain:
            df = min(estimate.df for estimate in fit.tests.variances(held))
            rows = np.fmin(rows, _ROWS_PER_DF * df)
        places = self.pool.columns_of(terms) - 1
        outside = _orthonormal(self.rest[:, places].astype(float))
        return np.hstack([self.rows.Q @ directions, outside]), directions, rows

    def of(self, terms: list[Term], names: tuple[str, ...]) -> list[Term]:
        """Return the controls for the `terms` of some variables, by forward selection."""
        owners, pool = self.pool.owners[1:], self.pool.terms
        is_open = np.ones(len(owners), bool)
        variables_terms = [
            term for term in self.holding[names[0]] if set(names) <= set(term.variables)
        ]
        is_open[self.pool.columns_of(variables_terms) - 1] = False
        if not is_open.any():
            return []
        target, directions, rows = self._unexplained_part(terms)
        if not (q := target.shape[1]):
            return []
        back, added = directions.T @ self.explained, self.rows.Q @ directions

        def products(basis: FloatArray) -> FloatArray:
            """Multiply a basis by the pool's columns, net of the fit's other terms."""
            return np.asarray(basis.T.astype(np.float32) @ self.rest + basis.T @ added @ back)

        sizes, chosen = self.rest_sizes + np.sum(back**2, axis=0), list[Term]()
        least = max(special.chdtri(q, _LEVEL / is_open.sum()) / max(rows, 1), _LEAST_SHARE)
        taken, explained = np.empty((len(target), 0)), back if q == len(back) else products(target)
        while taken.shape[1] < self.rows.df / _ROWS_PER_CONTROL:
            is_open &= sizes > _SAME
            shares = is_open * np.sum(explained**2, axis=0) / np.maximum(sizes, _SAME)
            # A square is also a curve's first column. Rounding must not choose between them.
            if shares[best := np.argmax(shares >= (1 - _TIE) * shares.max())] < least:
                break
            is_open[columns := owners == owners[best]] = False
            block = self.rest[:, columns] + added @ back[:, columns]
            block = _orthonormal(block - taken @ (taken.T @ block))
            left, lengths, _ = np.linalg.svd(
                target - block @ (block.T @ target), full_matrices=False
            )
            if lengths.min() ** 2 > _SAME:
                chosen.append(pool[owners[best]])
                target, taken = left, np.hstack([taken, block])
                sizes, explained = sizes - np.sum(products(block) ** 2, axis=0), products(target)
        return chosen
