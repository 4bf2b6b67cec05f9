import numpy as np

from pmt._kernels.solver.structures import CURVATURE, SLOPE, VALUE, Limits
from pmt.fitting.objective import moments
from pmt.fitting.objective.losses import Huber, Transformed
from pmt.fitting.search.problem import Problem
from twins import extensions, inverse_root, quantile, refit


def residuals(mt, beta):
    return mt.loss.residuals(mt.data.y, mt.data.eta(beta))


def looked_up(table, eta):
    node = np.floor((eta - table.first_node) * table.nodes_per_unit + 0.5).astype(int)
    return table.values[:, node.clip(0, table.values.shape[1] - 1)]


def kappa(mt, beta):
    table, usual = moments.slope_moments(mt.loss)
    weights = mt.data.weights * (mt.rows(beta)[VALUE] < 1)
    bend, square = looked_up(table, mt.data.eta(beta)) @ weights
    return usual * 1.1 ** round(np.log(2 * bend / square / usual) / np.log(1.1))


def rescue(mt, chosen, rival):
    before, after, weights = mt.rows(chosen)[VALUE], mt.rows(rival)[VALUE], mt.data.weights
    rejected = weights * (before > 0.9)
    rows = mt.data.n * rejected @ (after < 0.5)
    return rows, rejected @ (before - after), (weights - rejected) @ (after - before)


def distinct_starts(mt, starts):
    data, kept, losses = mt.data, [0], np.array([mt.rows(start)[VALUE] for start in starts])
    for candidate in range(1, len(starts)):
        rescued = (losses[kept] > 0.9) & (losses[candidate] < 0.5)
        is_many = rescued @ data.weights > min(0.02, 3 / data.n) + 1e-12
        if (is_many | (rescued & ~data.tame & (data.weights > 0)).any(axis=1)).all():
            kept.append(candidate)
    return kept


def forward_search(mt, width=5.5, tried=3):
    data, narrowest, rows = mt.data, mt.loss.rho.c, mt.data.starting_rows
    kept = beta = mt.intercepts()[0]
    misses, c = 0, np.inf
    for _ in range(min(data.p, int(data.n / 4), 100) + 8):
        spread = quantile(np.abs(residuals(mt, beta)), data.weights)
        wider, c = c, max(narrowest, min(c, width * spread))
        price = np.log(data.n * data.p) / (kappa(mt, beta) * data.n)
        limits = Limits(0.02 * np.sqrt(price), 15)
        current, loss = refit(mt, beta, limits, rows, c)
        more = extensions(current, data.X @ mt.bound.w.rows[SLOPE], tried)
        more = more if np.count_nonzero(beta) <= data.n / 4 else []
        found = [refit(mt, candidate, limits, rows, c) for candidate in more]
        best, lowest = min(found, key=lambda pair: pair[1], default=(None, np.inf))
        if loss - lowest > price:
            kept, beta, misses = best, best, 0
        elif found and c > narrowest and misses < 2:
            beta, misses = best, misses + 1
        elif narrowest < c < wider / 2:
            kept = beta = current
        else:
            return current if misses == 0 or c == narrowest else kept
    return beta


def two_stages(mt, support, fraction, alpha):
    data, lst = mt.data, Problem(mt.data, Transformed(mt.loss.family))
    real, repeats = data.weights > 0, np.maximum(data.weights * data.n, 1)

    def fit(rows):
        return refit(lst, lst.intercepts()[0], Limits(0.02, 8, 1 + support), rows, None, fraction)[
            0
        ]

    def halves(beta, kept):
        rows, weights = lst.rows(beta), data.weights * kept
        root = np.sqrt(rows[CURVATURE] * kept)
        Z = data.X[beta != 0] * root
        Q = inverse_root(Z @ Z.T, 1e-13) @ Z
        errors = -rows[SLOPE] * kept / np.maximum(root, 1e-150)
        moves = Q * errors / np.maximum(repeats - (Q**2).sum(axis=0), 1e-6)
        for z in np.linalg.eigh((moves * repeats) @ moves.T)[1].T[::-1][:2] @ moves:
            yield kept & (z <= quantile(z, weights))
            yield kept & (z >= quantile(z, weights))
            yield kept & (abs(z) <= quantile(abs(z), weights))

    def central(beta):
        errors = residuals(mt, beta)
        low, high = looked_up(mt.loss.centring.central_range, data.eta(beta))
        kept = (low <= errors) & (errors <= high) & real
        closest = real & (abs(errors) <= quantile(abs(errors), data.weights))
        return kept | closest if data.weights @ kept < 0.5 else kept

    def objective(beta):
        return data.weights @ mt.rows(beta)[VALUE] + alpha * np.abs(beta[1:]).sum()

    kept, lowest = data.starting_rows, np.inf
    for _ in range(3):
        whole, previous = fit(kept), kept
        best = min([whole, *map(fit, halves(whole, kept))], key=objective)
        if (gain := lowest - objective(best)) > 0:
            lowest, kept = objective(best), central(best)
        if gain < 0.01 or (kept == previous).all():
            break
    return fit(kept | central(fit(kept)))


def huber_fit(mt, beta, wide, limits):
    huber, narrowest = Problem(mt.data, Huber(mt.loss.family, mt.loss.rho)), mt.loss.rho.c / 4
    c = quantile(np.abs(residuals(mt, beta)), mt.data.weights, 0.75)
    for _ in range(6 * wide):
        c = max(narrowest, 0.2 * c)
        beta = refit(huber, beta, limits, None, c, 0.3)[0]
    while True:
        c = max(narrowest, 0.2 * c)
        beta = refit(huber, beta, limits, None, c)[0]
        if c == narrowest:
            return beta
