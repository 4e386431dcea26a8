"""A classifier's probabilities, beside the true ones."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax
from sklearn.metrics import log_loss
from support import real_split, shuffled, uniform

import dtl_dist as dtl
from dtl_dist.numerics.learning.temperature import learn_temperature


def labelled(count, p, classes, seed):
    X = uniform(count, p, seed)
    chances = softmax(2.5 * np.sin(4 * X[:, :1] + 2 * X[:, 1:2] + 2 * np.pi * np.arange(classes) / classes), axis=1)
    return X, (chances.cumsum(axis=1) < uniform(count, 1, seed + 50)).sum(axis=1), chances


@pytest.mark.parametrize(("features", "classes"), [(2, 2), (2, 5), (7, 2), (7, 4)])
def test_the_log_loss_is_near_that_of_the_true_chances(features, classes):
    (X, y, _), (queries, truth, chances) = labelled(600, features, classes, 0), labelled(3000, features, classes, 1)
    model = dtl.DTLClassifier().fit(X, y)
    found = model.predict_proba(queries)
    assert log_loss(truth, found) < 1.17 * log_loss(truth, chances)
    assert abs(found.max(axis=1).mean() - np.mean(found.argmax(axis=1) == truth)) < 0.05
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert np.array_equal(found.argmax(axis=1), model.predict(queries))


def test_the_temperature_is_the_likeliest():
    _, y, chances = labelled(4000, 2, 3, 0)
    margins, labels = 0.3 * np.log(chances), 2.0 * np.eye(3)[y] - 1
    best = minimize_scalar(lambda t: -log_softmax(margins / t, axis=1)[np.arange(4000), y].sum(), bounds=(0.05, 5))
    assert learn_temperature(margins, labels, np.ones(4000)) == pytest.approx(best.x, rel=0.04)


def test_classes_that_never_meet_are_likely_but_not_certain(tmp_path):
    X = uniform(300) + 2 * (np.arange(300) % 3)[:, None]
    y = np.array(list("abc"))[np.arange(300) % 3]
    found = dtl.DTLClassifier().fit(X, y).predict_proba(X)
    assert found.max(axis=1).min() > 0.95 and found.min() > 1e-5
    dtl.DTLClassifier(tile_size=60, store=tmp_path / "model").fit(*shuffled(X, y))
    assert np.array_equal(dtl.load(tmp_path / "model").predict_proba(X), found)


def test_the_rocks_of_the_jura(data):
    X, y, queries, truth = real_split(data / "jura_rock.csv", "x y", "rock", "test")
    model = dtl.DTLClassifier().fit(X, y)
    assert log_loss(truth, model.predict_proba(queries), labels=model.classes_) < 1.15
    assert model.score(queries, truth) > 0.64


@pytest.mark.parametrize("algorithm", ["mesh", "meshless"])
def test_with_groups_they_are_honest_at_new_ones(algorithm):
    def wells(count, seed):
        places, labels, _ = labelled(count, 2, 3, seed)
        return places.repeat(8, axis=0) + 0.02 * uniform(8 * count, 2, seed + 9), labels.repeat(8)

    (X, y), (queries, truth) = wells(120, 0), wells(600, 1)
    found = dtl.DTLClassifier(algorithm=algorithm).fit(X, y, groups=np.arange(960) // 8).predict_proba(queries)
    assert abs(found.max(axis=1).mean() - np.mean(found.argmax(axis=1) == truth)) < 0.07
