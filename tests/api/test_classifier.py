import dask.array as da
import numpy as np
import pytest
from sklearn.datasets import make_blobs, make_circles, make_moons
from support import by_site, uniform

import dtl_dist as dtl
from dtl_dist import DTLClassifier


@pytest.mark.parametrize("loss", ["exponential", "squared"])
@pytest.mark.parametrize(
    ("make", "options", "least"),
    [(make_moons, {"noise": 0.3}, 0.905), (make_circles, {"noise": 0.2, "factor": 0.5}, 0.875)],
)
def test_the_papers_examples(loss, make, options, least):
    model = DTLClassifier(loss=loss).fit(*make(1000, random_state=0, **options))
    assert model.score(*make(10_000, random_state=1, **options)) > least


@pytest.mark.parametrize("loss", ["exponential", "squared"])
def test_probabilities_are_calibrated(loss):
    X, queries = uniform(20_000), uniform(500, seed=1)
    y = np.random.default_rng(5).random(20_000) < 0.1 + 0.8 * X[:, 0]
    assert (
        np.abs(DTLClassifier(loss=loss).fit(X, y).predict_proba(queries)[:, 1] - 0.1 - 0.8 * queries[:, 0]).mean()
        < 0.02
    )


@pytest.mark.parametrize(
    "labels",
    [
        np.array([7, -2, 40]),
        np.array(["sand", "=rock", "é"]),
        np.array(["a", "b", "c"], object),
        np.array([b"a", b"b", b"\xff"]),
        np.array([True, False, True]),
        np.array(["2020-01", "2021-05", "1999-12"], "datetime64[M]"),
    ],
)
def test_any_labels_survive_a_store(labels, tmp_path):
    X, blob = make_blobs(300, centers=[[0, 0], [9, 0], [4, 8]], random_state=0)
    model = DTLClassifier(lam=1, tile_size=100).fit(X, labels[blob])
    model.save(tmp_path / "model")
    for each in (model, dtl.load(tmp_path / "model")):
        chances = each.predict_proba(X)
        assert each.classes_.dtype == labels.dtype and np.array_equal(each.predict(X), labels[blob])
        assert np.allclose(chances.sum(axis=1), 1) and np.array_equal(
            each.classes_[chances.argmax(axis=1)], labels[blob]
        )


def test_no_penalty_interpolates_the_labels():
    model = DTLClassifier(lam=0).fit([[0, 0], [1, 0], [0, 1]], ["a", "b", "c"])
    np.testing.assert_allclose(model.predict_proba([[0.2, 0.3]]), [[0.5, 0.2, 0.3]])
    assert model.predict([[0.2, 0.3], [np.nan, 0]]).tolist() == ["a", None]


def test_tiled_and_lazy():
    X, y = make_blobs(400, centers=4, cluster_std=3, random_state=0)
    whole = DTLClassifier(lam=5).fit(X, y)
    tiled = DTLClassifier(lam=5, tile_size=60).fit(da.from_array(X, 150), da.from_array(y, 90))
    assert np.array_equal(by_site(whole), by_site(tiled))
    for name in ("predict", "predict_proba", "decision_function"):
        assert np.array_equal(getattr(tiled, name)(da.from_array(X, 99)).compute(), getattr(whole, name)(X))


@pytest.mark.parametrize(
    ("y", "message"),
    [([1] * 4, "one class"), ([0.5, 1, 2, 3], "continuous"), (["a", None, "b", "b"], "row 1")],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        DTLClassifier().fit(uniform(4), y)
