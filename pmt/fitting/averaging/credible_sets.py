"""Sets of columns of which one matters, though the data cannot tell which.

References
----------
Wang, Sarkar, Carbonetto and Stephens (2020). A simple new approach to variable selection in
regression, with application to genetic fine mapping. JRSS B 82, 1273-1300.
"""

from dataclasses import dataclass

import numpy as np

from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.averaging.sampler import Posterior
from pmt.pickling import Stored

_ALIKE = 0.5  # the least correlation between any two columns of a set


@dataclass(frozen=True)
class Presence(Stored):
    """Which of some single columns each draw of the posterior has."""

    terms: IntArray  # their places in `coef_`, the most probable first
    is_in: Mask  # (draws, terms)
    are_alike: Mask  # (terms, terms)

    @classmethod
    def of(cls, posterior: Posterior, singles: IntArray) -> "Presence":
        """Keep those of these rows of a standardized X that the sampler visited."""
        at = np.flatnonzero(np.isin(posterior.visited, singles))
        information = posterior.information
        with_intercept = information[at, 0]  # by which they are centred under the fit's weights
        centred = information[np.ix_(at, at)]
        centred = centred - np.outer(with_intercept, with_intercept) / information[0, 0]
        squares = centred.diagonal()
        are_alike = centred**2 >= _ALIKE**2 * np.outer(squares, squares)
        return cls(posterior.visited[at] - 1, posterior.draws[:, at] != 0, are_alike)

    def credible_sets(self, inclusion: FloatArray, level: float) -> list[IntArray]:
        """Return disjoint sets of terms that reach `level` together, and not alone.

        A set grows from the most probable free term, by whichever alike one adds most to it.
        """
        is_free, sets = inclusion[self.terms] < level, []
        for first in range(len(self.terms)):
            if not is_free[first]:
                continue
            chosen, is_covered = [first], self.is_in[:, first]
            may_join = is_free & self.are_alike[first]
            while (
                is_covered.mean() < level
                and (gains := may_join * self.is_in[~is_covered].sum(0)).any()
            ):
                chosen.append(best := int(gains.argmax()))
                is_covered, may_join = (
                    is_covered | self.is_in[:, best],
                    may_join & self.are_alike[best],
                )
            if is_covered.mean() >= level and len(chosen) > 1:
                is_free[chosen] = False
                sets.append(self.terms[chosen])
        return sets
