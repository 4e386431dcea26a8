import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import noisy

from dtl_dist import DTLClassifier, DTLRegressor

pytestmark = pytest.mark.slow  # some checks have 4 or 5 features

# These checks make data of more than 6 features.
WIDE = {
    "check_all_zero_sample_weights_error",
    "check_classifiers_one_label_sample_weights",
    "check_classifiers_regression_target",
    "check_dtype_object",
    "check_fit2d_1sample",
    "check_regressor_data_not_an_array",
    "check_regressor_multioutput",
    "check_regressors_int",
    "check_regressors_train",
    "check_sample_weight_equivalence_on_dense_data",
}
EXPECTED_FAILURES = {
    "check_estimators_nan_inf": "a NaN query gives NaN in its row, and not an error",
    "check_sample_weight_equivalence_on_sparse_data": "scikit-learn 1.6 runs it though the tags refuse sparse input",
}


def narrow(X):
    """Three of the columns, with the informative one of scikit-learn's regression data."""
    X = np.asarray(X)
    return X[:, [0, 1, 4]] if X.ndim == 2 and X.shape[1] > 6 else X


class Narrow:
    def fit(self, X, y, sample_weight=None):
        return super().fit(narrow(X), y, sample_weight)

    def _evaluate(self, Q, quantity):
        return super()._evaluate(narrow(Q), quantity)


class NarrowRegressor(Narrow, DTLRegressor):
    pass


class NarrowClassifier(Narrow, DTLClassifier):
    pass


@parametrize_with_checks([DTLRegressor(), DTLClassifier()], expected_failed_checks=lambda model: EXPECTED_FAILURES)
def test_estimator_checks(estimator, check):
    name = getattr(check, "func", check).__name__
    if name in WIDE:
        estimator = NarrowRegressor() if isinstance(estimator, DTLRegressor) else NarrowClassifier()
    if "equivalence" in name:  # with a penalty, a site of weight 0 is still a vertex
        estimator.set_params(lam=0)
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
