"""Sums over the rows that lie in each range of a variable."""

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.loops.vectors import vector


@routine_entry
def range_sums(values: Table, ends: Table, weights: Vector) -> Vector:
    """Sum the weights (n,) from each of a variable's m rising ends to each later one, inclusive.

    values: (variables, n). ends: (variables, m). The result goes variable by variable, in the order
    of `numpy.triu_indices(m)`.
    """
    m, place = ends.shape[1], 0
    result, before, through = vector(len(values) * m * (m + 1) // 2), vector(m), vector(m)
    for j in range(len(values)):
        column = values[j]
        for e in range(m):
            below = up_to = 0.0
            for i in range(len(weights)):
                below += weights[i] if column[i] < ends[j, e] else 0.0
                up_to += weights[i] if column[i] <= ends[j, e] else 0.0
            before[e], through[e] = below, up_to
        for low in range(m):
            for high in range(low, m):
                result[place], place = through[high] - before[low], place + 1
    return result
