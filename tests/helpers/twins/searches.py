import numpy as np

from pmt._kernels.solver import structures as s
from pmt._kernels.solver.model import degrees_of_freedom
from pmt._kernels.solver.newton import solve
from twins import extensions, refit, starts


class Path:
    """Takes a `Route`, and leaves its solutions alone."""

    def __init__(self, problem, route, limits):
        self.problem, self.route, self.limits, self.earliest = (
            problem,
            route,
            limits,
            route.earliest,
        )
        self.objective, self.loss, self.df = np.full((3, len(route.alphas)), np.inf)
        self.betas = np.zeros(route.path.betas.shape)

    def end(self):
        route, scores = self.route, self.loss + self.route.price * self.df
        for i, df in enumerate(self.df):
            if df == np.inf:
                return -i
            best = scores[: i + 1].argmin()
            if i < self.earliest and route.price * df <= scores[best]:
                continue
            margin = route.price * (5 if self.df[best] < self.df[0] + 0.5 else 2)
            turned = scores[i] - scores[best] > margin or df > 0.98 * route.full_df
            if (
                df >= route.saturated_df
                or self.loss[i] <= route.price
                or (turned and i - best >= 4)
            ):
                return i + 1
        return len(self.df)

    def sweep(self, beta, first, direction):
        own, alphas, i, improved, lost = self.problem.bound, self.route.alphas, first, 0, 0
        while 0 <= i < len(alphas):
            solve(own.X, own.loss, own.pen, alphas[i], beta, self.limits, own.w, i != first)
            loss, objective = own.w.totals[[s.MEAN_LOSS, s.OBJECTIVE]]
            slack = (10 * self.limits.tol**2 + 1e-12) * (1 + objective)
            if objective < self.objective[i] - slack:
                self.betas[i], self.objective[i], self.loss[i] = beta, objective, loss
                pen = own.pen
                self.df[i] = degrees_of_freedom(own.X, pen.kind, pen.shape, alphas[i], beta, own.w)
                improved, lost = improved + 1, 0
            elif objective <= self.objective[i] + slack or (lost := lost + 1) >= 4:
                break
            if direction == 0 or (direction > 0 and 0 < self.end() <= i + 1):
                break
            i += direction
        return improved

    def length(self):
        while (end := self.end()) <= 0:
            self.sweep((self.betas[-end - 1] if end else self.route.empty).copy(), -end, 1)
        return end

    def carry(self, beta, at):
        beta = beta.copy()
        if self.sweep(beta, at, 0) or abs(beta - self.betas[at]).max() >= 30 * self.limits.tol:
            self.sweep(beta.copy(), at + 1, 1)
            self.sweep(beta, at - 1, -1)

    def place(self, crossing):
        return np.count_nonzero(self.route.alphas[:-1] > crossing / 2)

    def overdue(self, chosen, beta):
        route, ratio = self.route, self.problem.penalty.l1_ratio
        _, gain, harm = starts.rescue(self.problem, chosen, beta)
        further = np.count_nonzero(beta) - np.count_nonzero(chosen)
        harm += further / route.scale if further > 0 else further * route.price
        if not (self.problem.loss.bounded and gain > route.price and harm < gain / 4):
            return -1
        own = [ratio * abs(b[1:]).sum() + (1 - ratio) * b[1:] @ b[1:] / 2 for b in (chosen, beta)]
        return self.place((gain - max(harm, 0)) / (own[1] - own[0]) if own[1] > own[0] else np.inf)

    def tune(self):
        route, tried = self.route, set()
        for beta, crossing in zip(route.starts, route.crossings, strict=True):
            if crossing:
                self.carry(beta, min(self.length() - 1, self.place(crossing)))
        while True:
            length = self.length()
            scores = (self.loss + route.price * self.df)[:length]
            best = np.argmax(scores <= scores.min() * (1 + 1e-7))
            if best not in tried:
                tried.add(best)
                for beta in route.starts:
                    self.carry(beta, best)
                continue
            places = [self.overdue(self.betas[best], beta) for beta in route.starts]
            if max(places, default=-1) <= self.earliest:
                return length, best
            self.earliest = max(places)
            self.carry(route.starts[np.argmax(places)], min(self.earliest, self.length() - 1))


class Supports:
    def __init__(self, problem, costs):
        self.problem, self.costs, self.seen = problem, costs, set()
        self.best, self.lowest = None, np.inf

    def score(self, beta, again=False):
        support = tuple(np.flatnonzero(beta[1:]))
        if len(support) > self.problem.data.n_rows // 2 or (support in self.seen and not again):
            return beta, np.inf
        self.seen.add(support)
        beta, loss = refit(self.problem, beta, s.Limits(0.02 * np.sqrt(self.costs[1]), 25))
        if (score := loss + self.costs[len(support)]) < self.lowest - 1e-5 * self.costs[1]:
            self.best, self.lowest = beta, score
        return beta, score

    def nested(self, seeds):
        low, high = 0, 4
        while self.best is None or np.count_nonzero(self.best[1:]) >= low - 3:
            for seed in seeds:
                ranks = np.append(-1, np.argsort(-abs(seed[1:]), kind="stable").argsort())
                for size in range(low, high):
                    self.score(seed * (ranks < size))
            low, high = high, high + max(3, high // 2)

    def extend(self, beta):
        return [self.score(more) for more in extensions(beta, self.problem.gradient(beta), 3)]

    def climb(self):
        before, price = np.inf, self.costs[1]
        while self.lowest < before:
            before, beta = self.lowest, self.best
            added = self.extend(beta)
            weakest = [j for j in 1 + np.argsort(abs(beta[1:])) if beta[j]][:10]
            dropped = [self.score(beta * (np.arange(len(beta)) != j), True) for j in weakest]
            for moves, allowed in ((added, 0.6), (dropped, 2.0)):
                for moved, score in moves:
                    if score < before + allowed * price:
                        self.extend(moved)
