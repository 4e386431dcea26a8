import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import noisy

from dtl_dist import DTLClassifier, DTLRegressor

_WIDE = "its data has more than 6 features"
EXPECTED_FAILURES = {
    "check_all_zero_sample_weights_error": _WIDE,
    "check_classifiers_one_label_sample_weights": _WIDE,
    "check_classifiers_regression_target": _WIDE,
    "check_dtype_object": _WIDE,
    "check_fit2d_1sample": _WIDE,
    "check_regressor_data_not_an_array": _WIDE,
    "check_regressor_multioutput": _WIDE,
    "check_regressors_int": _WIDE,
    "check_regressors_train": _WIDE,
    "check_sample_weight_equivalence_on_dense_data": _WIDE,
    "check_estimators_nan_inf": "a NaN query gives NaN in its row, and not an error",
}


@parametrize_with_checks(
    [DTLRegressor(), DTLClassifier()],
    expected_failed_checks=lambda model: EXPECTED_FAILURES,
)
def test_estimator_checks(estimator, check):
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
