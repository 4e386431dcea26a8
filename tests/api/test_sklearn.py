import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import noisy

from dtl_dist import DTLClassifier, DTLRegressor

pytestmark = pytest.mark.slow  # some checks have 4 or 5 features

EXPECTED_FAILURES = {
    "check_estimators_nan_inf": "a NaN query gives NaN in its row, and not an error",
    "check_sample_weight_equivalence_on_sparse_data": "scikit-learn 1.6 runs it though the tags refuse sparse input",
}


@parametrize_with_checks([DTLRegressor(), DTLClassifier()], expected_failed_checks=lambda model: EXPECTED_FAILURES)
def test_estimator_checks(estimator, check):
    name = getattr(check, "func", check).__name__
    if "equivalence" in name:  # with a penalty, a site of weight 0 is still a vertex
        estimator = clone(estimator).set_params(lam=0)
    check(estimator)


def test_in_a_grid_search():
    search = GridSearchCV(make_pipeline(StandardScaler(), DTLRegressor()), {"dtlregressor__lam": [0, 100, 1e9]}, cv=3)
    assert search.fit(*noisy(900)).best_params_ == {"dtlregressor__lam": 100}


def test_feature_names():
    X, y = noisy(50)
    frame = pd.DataFrame(X, columns=["east", "north"])
    model = DTLRegressor(lam=0).fit(frame, y)
    assert model.feature_names_in_.tolist() == ["east", "north"] and np.allclose(model.predict(frame), y)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(frame[["north", "east"]])
    assert not hasattr(model.fit(X, y), "feature_names_in_")


def test_a_clone_keeps_its_requests():
    with sklearn.config_context(enable_metadata_routing=True):
        model = sklearn.clone(DTLRegressor().set_fit_request(breaklines=True))
        assert model.get_metadata_routing().fit.requests["breaklines"] is True
