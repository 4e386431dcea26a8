"""A plan says how often the input is read, and that is how often it is."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from support import noisy, uniform

import dtl_dist as dtl
from dtl_dist.io.reading.arrays import array_source
from dtl_dist.io.reading.vectors.given import GivenLines
from dtl_dist.settings import Settings
from dtl_dist.stages.intake.intake import Request
from dtl_dist.stages.job.choice import plan_job

LINE = shapely.LineString([(0.2, 0.2), (0.8, 0.7)])


class Counted:
    def __init__(self, part):
        self.part, self.readings = part, 0

    def __iter__(self):
        self.readings += 1
        return iter(self.part)


@pytest.mark.parametrize(
    ("rows", "features", "options", "lines", "between"),
    [
        (500, 2, {}, None, ""),
        (100, 7, {}, None, ""),
        (500, 2, {"anisotropy": "auto"}, None, ""),
        (500, 3, {"covariates": [2]}, None, "drift sample, less the drift, "),
        (6000, 3, {"covariates": [2]}, None, "drift sample, drift windows, less the drift, "),
        (500, 2, {}, LINE, "near the lines, "),
    ],
)
def test_the_plan_counts_the_passes(rows, features, options, lines, between):
    settings = Settings(lam=0, **options)
    source = array_source(*noisy(rows, features), None, False, settings.covariates or ())
    part = Counted(*source.parts)
    job = plan_job(replace(Request.of(replace(source, parts=[part]), settings), lines=GivenLines(lines)))
    job.run()
    assert str(job).endswith(f"input: {part.readings} passes (survey, {between}partition)")


@pytest.mark.parametrize("features", [2, 7])
def test_a_warning_names_the_users_line(features):
    X = uniform(60, features)
    with pytest.warns(dtl.errors.DataWarning, match="repeat the site") as caught:
        dtl.DTLRegressor(lam=0).fit(np.vstack([X, X]), np.arange(120))
    assert {warning.filename for warning in caught} == {__file__}
