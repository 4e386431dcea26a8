"""The paper's results on the unpenalised learner."""

import numpy as np
import pytest
from support import rmse, uniform

import dtl_dist as dtl


def bowl(X):
    return np.exp((X**2).sum(axis=1) / 2)


def rates(p, sizes):
    """How the interior errors of value and gradient fall with n."""
    queries, errors = 0.25 + 0.5 * uniform(4000, p, 99), []
    for n in sizes:
        X = uniform(n, p, n)
        model = dtl.DTLRegressor(lam=0).fit(X, bowl(X))
        slopes = np.abs(model.gradient(queries) - queries * bowl(queries)[:, None])
        errors.append([np.abs(model.predict(queries) - bowl(queries)).mean(), slopes.mean()])
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize(
    ("p", "sizes"), [(1, [1000, 8000, 64_000]), (2, [1000, 8000, 64_000]), (3, [2000, 8000, 32_000])]
)
def test_rates_of_convergence(p, sizes):
    value, gradient = rates(p, sizes)
    assert value == pytest.approx(-2 / p, rel=0.08) and gradient == pytest.approx(-1 / p, rel=0.15)


@pytest.mark.parametrize("p", [2, 3])
def test_noise_does_not_vanish_without_the_penalty(p):
    model = dtl.DTLRegressor(lam=0).fit(uniform(30_000, p), np.random.default_rng(1).standard_normal(30_000))
    assert rmse(model.predict(0.1 + 0.8 * uniform(30_000, p, 2)), 0) ** 2 == pytest.approx(2 / (p + 2), rel=0.05)


@pytest.mark.parametrize("bayes", [0.05, 0.2, 0.35])
def test_classification_risk_is_bounded(bayes):
    def draw(seed):
        X = uniform(30_000, seed=seed)
        return X, (X[:, 0] > X[:, 1]) ^ (np.random.default_rng(seed + 10).random(len(X)) < bayes)

    assert bayes < 1 - dtl.DTLClassifier(lam=0).fit(*draw(0)).score(*draw(1)) <= 2 * bayes * (1 - bayes)
