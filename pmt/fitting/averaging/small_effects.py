"""How much of the mean may lie in effects that are each too small to be selected.

Such effects raise the score tests of the columns that are out, all a little. That says how large
they can be together, though not where they are. So they widen the interval for a mean, and leave
the estimate as it is.
"""

import numpy as np
from scipy import special

_GRID, _MOST = 20, 0.7  # points of the prior, and its largest share of the residual variance


def unexplained_share(mean_square: float, n: float, columns: int, overlap: float) -> float:
    """Return the posterior mean of the share of the residual variance that small effects hold.

    `mean_square` is that of the `columns`' score tests, and `overlap` the mean sum of a column's
    squared correlations, its own included. The share is 0 with probability 1/3, and otherwise its
    root is uniform.
    """
    if not columns:
        return 0.0
    shares = np.append(0.0, np.geomspace(min(1 / n, _MOST), _MOST, _GRID))
    independent = max(columns / overlap, 1.0)
    variances = 1 + shares * n / independent
    logs = -independent / 2 * (np.log(variances) + mean_square / variances)
    roots = np.sqrt(shares)
    logs += np.log(np.append(0.5 * roots.sum(), roots[1:]))
    return float(special.softmax(logs) @ shares)
