import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import noisy

from dtl_dist import DTLClassifier, DTLRegressor

EXPECTED_FAILURES = {}


@parametrize_with_checks(
    [DTLRegressor(), DTLClassifier()],
    expected_failed_checks=lambda model: {name: why for name, (why, _) in EXPECTED_FAILURES.items()},
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_in_a_grid_search():
    search = GridSearchCV(
        make_pipeline(StandardScaler(), DTLRegressor()), {"dtlregressor__lam": [0, 100, 1e9]}, cv=3
    )
    assert search.fit(*noisy(900)).best_params_ == {"dtlregressor__lam": 100}


def test_feature_names():
    X, y = noisy(50)
    frame = pd.DataFrame(X, columns=["east", "north"])
    model = DTLRegressor(lam=0).fit(frame, y)
    assert model.feature_names_in_.tolist() == ["east", "north"] and np.allclose(model.predict(frame), y)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(frame[["north", "east"]])
    assert not hasattr(model.fit(X, y), "feature_names_in_")
