"""Gaussian fields drawn at random, each with the model that it came from."""

import numpy as np
from cases import Case
from matern import SMOOTHNESSES, Matern

QUERIES = 600


def uniform(n, p, rng):
    return rng.random((n, p))


def clustered(n, p, rng):
    """Seven in ten are in twelve clusters."""
    X = rng.random((12, p))[rng.integers(12, size=n)] + 0.04 * rng.standard_normal((n, p))
    is_scattered = (rng.random(n) < 0.3) | (np.abs(X - 0.5) > 0.5).any(axis=1)
    return np.where(is_scattered[:, None], rng.random((n, p)), X)


def on_lines(n, p, rng):
    """Wandering lines, whose sites are about ten times closer along them than across."""
    count = max(4, round((n / 10) ** ((p - 1) / p)))
    starts = np.linspace(0.02, 0.98, count)[:, None] if p == 2 else rng.random((count, p - 1))
    line = rng.integers(count, size=n)
    along = rng.random((n, 1))
    return np.hstack([along, starts[line] + 0.01 * np.sin(9 * along + 7 * rng.random((count, p - 1))[line])])


def under_clouds(n, p, rng):
    """Round holes hide about 30% of the map, its edges too."""
    X = rng.random((2 * n, p))
    is_seen = np.ones(len(X), bool)
    while is_seen.mean() > 0.7:
        is_seen &= np.linalg.norm(X - rng.random(p), axis=1) > rng.uniform(0.01, 0.06) * p
    return X[is_seen][:n]


def random_field(seed):
    """Return a description, the case, and the true model. The queries are uniform over the whole unit box."""
    rng = np.random.default_rng([7, seed])
    p = int(rng.choice([1, 2, 2, 2, 3]))
    n = int(10 ** rng.uniform(2, 5))
    design = rng.choice([uniform, clustered, under_clouds] + [on_lines] * (p > 1))
    shortest = min(2 * n ** (-1 / p), 0.4)
    share = rng.choice([0, rng.uniform(0, 0.1), rng.uniform(0.1, 0.5)])  # of the nugget in the whole variance
    model = Matern(rng.choice(SMOOTHNESSES), shortest * (0.5 / shortest) ** rng.random(), share / (1 - share))
    X, queries = design(n, p, rng), rng.random((QUERIES, p))
    field, truth = np.split(model.draw(np.vstack([X, queries]), rng), [len(X)])
    noise = np.sqrt(model.nugget)
    case = Case(X, field + noise * rng.standard_normal(len(X)), queries, truth, noise=noise)
    words = f"{p}-D, {len(X):,} {design.__name__}, ν {model.smoothness}, length {model.length:.2g}, nugget {share:.0%}"
    return words, case, model
