"""Small surveys with a covariate, on their five folds:  python benchmarks/covariates.py"""

import numpy as np
import pandas as pd
from cases import DATA
from measure import row

import dtl_dist as dtl


def scores(X, y, folds, covariates):
    """The RMSE, and the cover in percent."""
    mean, std = np.empty((2, len(y)))
    for fold in np.unique(folds):
        model = dtl.DTLRegressor(covariates=covariates, outside="extrapolate").fit(X[folds != fold], y[folds != fold])
        mean[folds == fold], std[folds == fold] = model.predict(X[folds == fold], return_std=True)
    return np.sqrt(np.mean((mean - y) ** 2)), 100 * np.mean(np.abs(mean - y) <= 1.96 * std)


if __name__ == "__main__":
    warm, wet, meuse = (pd.read_csv(DATA / f"{name}.csv") for name in ("colorado_tmax", "colorado_ppt", "meuse"))
    row("Survey", "With the covariate", "Without", "Cover, %")
    row(*["---"] * 4)
    for name, table, y, covariate in (
        ("Colorado temperature, on elevation", warm, warm["tmax"], warm["elevation"]),
        ("Colorado rain, on elevation", wet, wet["ppt"], wet["elevation"]),
        ("Meuse zinc, on √distance", meuse, meuse["zinc"], np.sqrt(meuse["dist"])),
        ("Meuse log zinc, on √distance", meuse, np.log(meuse["zinc"]), np.sqrt(meuse["dist"])),
    ):
        X, folds = np.column_stack([table.iloc[:, :2], covariate]), table["fold"].to_numpy()
        error, cover = scores(X, y.to_numpy(), folds, [2])
        row(name, f"{error:.4g}", f"{scores(X[:, :2], y.to_numpy(), folds, None)[0]:.4g}", f"{cover:.1f}")
