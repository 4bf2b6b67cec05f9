import numpy as np

from twins import inverse_root, quantile


def oblique(Z, weights, hats):
    Z = Z - (Z @ weights)[:, None]
    sphere = inverse_root((Z * weights) @ Z.T) @ Z
    heaviest = (hats / np.where(weights > 0, weights, np.inf)).argmax()
    for axis in (sphere @ (weights * (sphere**2).sum(axis=0)), sphere[:, heaviest]):
        for _ in range(4):
            axis = sphere @ (weights * np.maximum(axis @ sphere, 0) ** 2)
            axis /= np.linalg.norm(axis)
        yield axis @ sphere


def standardized(position, weights):
    position = position - quantile(position, weights)
    return position / (1.4826 * quantile(abs(position), weights))


def scan(position, Z, quadratic, weights, room):
    """Return the cut, score, leverage and detachment of the best tail and the widest gap's."""
    found, beyond = [], np.unique(position[(position > 1) & (weights > 0)])[::-1]
    for cut, following in zip(beyond, [*beyond[1:], 1.0], strict=False):
        rows = (position >= cut) & (weights > 0)
        share, gap = weights @ rows, cut - following
        high, middle, low = (-quantile(-position[rows], weights[rows], k / 4) for k in (1, 2, 3))
        if share <= room and middle >= 1.5:
            shared = quadratic.root @ Z @ (quadratic.curvature * rows)
            score = (quadratic.slope @ rows) ** 2 / (quadratic.curvature @ rows - shared @ shared)
            leverage = (quadratic.variances * quadratic.curvature) @ rows
            found.append(
                (cut, score, leverage, share > 0.025 + 1e-12 and gap > high - low, gap * share)
            )
    if not found:
        return []
    best, widest = max(found, key=lambda row: row[1]), max(found, key=lambda row: row[3:])
    return [(*row[:3], row[3] and row is widest) for row in found if row in (best, widest)]


def distance(position, weights, cut):
    others = weights * (position < cut)
    centre = quantile(position, others)
    spread = 1.4826 * quantile(abs(position - centre), others)
    return (quantile(position, weights - others) - centre) / spread


def bump(position, weights, share):
    before, low, high = (quantile(position, weights, 1 - share * k / 4) for k in (5, 3, 1))
    steps = np.diff(np.unique(position[weights > 0]))
    step = np.sort(steps)[len(steps) // 2]
    return (low - before - step) / (high - low + step)
