"""Matérn fields and their kriging, written out plainly: the yardstick of the accuracy benchmark."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

SMOOTHNESSES = (0.5, 1.5, 2.5)
MOST_DENSE = 4000  # sites that are kriged all at once
JITTER = 1e-11  # of the variance


@dataclass(frozen=True)
class Matern:
    """A field of variance 1, plus a nugget."""

    smoothness: float
    length: float
    nugget: float

    def covariance(self, a, b):
        r = np.sqrt(2 * self.smoothness) * cdist(a, b) / self.length
        return np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r * r / 3}[self.smoothness]

    def factor(self, X):
        return cho_factor(self.covariance(X, X) + (self.nugget + JITTER) * np.eye(len(X)), check_finite=False)

    def draw(self, X, rng, waves=2500):
        """The field without its nugget, as a sum of waves. They are spread evenly over the octaves, and weighted by
        the spectrum, so that every scale has hundreds.
        """
        p = X.shape[1]
        k = np.geomspace(0.02 / self.length, 3e5 if p == 1 else 1e4, waves)
        power = k**p * (2 * self.smoothness / self.length**2 + k**2) ** -(self.smoothness + p / 2)
        amplitudes = np.sqrt(power / power.sum()) * rng.rayleigh(size=waves)
        directions = rng.standard_normal((p, waves))
        vectors = k * directions / np.linalg.norm(directions, axis=0)
        phases = 2 * np.pi * rng.random(waves)
        blocks = np.array_split(X, 1 + len(X) // 500)
        return np.concatenate([np.cos(block @ vectors + phases) @ amplitudes for block in blocks])

    def krige(self, X, y, queries, mean=0.0):
        """Simple kriging. Of a large set, each query sees its nearest sites, and those of thinned copies."""
        if len(X) <= MOST_DENSE:
            return mean + self.covariance(queries, X) @ cho_solve(self.factor(X), y - mean)
        order = np.random.default_rng(0).permutation(len(X))
        thinned = [(order[: len(X) // step], count) for step, count in ((1, 150), (8, 50), (64, 40))]
        near = np.hstack([rows[cKDTree(X[rows]).query(queries, min(count, len(rows)))[1]] for rows, count in thinned])
        found = np.empty(len(queries))
        for row, sites in enumerate(map(np.unique, near)):
            found[row] = self.krige(X[sites], y[sites], queries[[row]], mean)[0]
        return found


def likeliest(X, y, most=600):
    """The Matérn model and mean of the greatest likelihood, on some spread sites and some clusters of neighbours."""
    extent = np.linalg.norm(np.ptp(X, axis=0))
    if len(X) > most:
        spread = np.random.default_rng(0).permutation(len(X))[: most // 2]
        rows = np.union1d(spread, cKDTree(X).query(X[spread[: most // 30]], 15)[1])
        X, y = X[rows], y[rows]

    def fitted(logarithms, smoothness):
        model = Matern(smoothness, extent * np.exp(logarithms[0]), np.exp(logarithms[1]))
        factor = model.factor(X)
        weights = cho_solve(factor, np.ones(len(X)))
        mean = weights @ y / weights.sum()
        squares = (y - mean) @ cho_solve(factor, y - mean)
        return len(X) * np.log(squares) + 2 * np.log(np.diag(factor[0])).sum(), model, mean

    def search(smoothness):
        def deviance(logarithms):
            return fitted(logarithms, smoothness)[0]

        start = min(([a, b] for a in (-4, -1.5) for b in (-12, -5, -1)), key=deviance)
        options = {"xatol": 0.1, "fatol": 0.1, "initial_simplex": start + np.array([[0, 0], [1, 0], [0, 2]])}
        found = minimize(deviance, start, method="Nelder-Mead", bounds=[(-12, 2), (-25, 6)], options=options)
        return fitted(found.x, smoothness)

    return min(map(search, SMOOTHNESSES), key=lambda found: found[0])[1:]


def krige(X, y, queries):
    """Kriging under the likeliest Matérn model."""
    model, mean = likeliest(X, y)
    return model.krige(X, y, queries, mean)
