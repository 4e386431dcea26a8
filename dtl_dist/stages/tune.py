"""Choose λ on held-out sites.

Held-out sites stay in the mesh with no weight, so every candidate reuses the meshes and halos. The search
runs from stiff to supple. A level on which λ is still stiff only passes the coarser fit on; one on which
it is supple starts from the previous candidate. So a candidate costs a few dozen steps on the data.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dtl_dist.stages import starts
from dtl_dist.stages.fit import Fitter, K
from dtl_dist.stages.runner import progress

_RATIO = K("RATIO", 10**0.75)
_SUPPLEST = 0.02
_STIFF = K("STIFF", 3000)
_WARM = K("WARM", 100)
_STEPS = int(K("SSTEPS", 40))


def _score(fitter: Fitter, index: int, lam: float, strength: float) -> float | None:
    """The held-out error at ``lam``, which is ``strength`` in the units of the weighted penalty."""
    name, previous, finest = f"search/{index}", f"search/{index - 1}", fitter.levels[0]
    views = list(range(1, fitter.objective.hold_out.folds + 1))
    stiffness = [strength * (level.sites / finest.sites) ** (4 / finest.tiles.layout.p) for level in fitter.levels]
    warm = [depth for depth, value in enumerate(stiffness) if index and value < _WARM]
    top = warm[0] if warm else len(stiffness) - 1
    for depth in range(top, -1, -1):
        start = starts.Saved(f"{previous}/{depth}") if depth in warm else fitter.coarser_start(name, depth)
        steps = 0 if stiffness[depth] > _STIFF else _STEPS if depth == 0 else 2 * _STEPS
        record = fitter.run(name, depth, lam, views, start, fitter.schedule(steps), fitter.tolerance(depth))
    fitter.job.space.drop(previous)
    return record["error"]


def _vertex(lams: list[float], errors: list[float], best: int) -> float:
    """The lowest point of the parabola, in log λ, through the best candidate and its neighbours."""
    if not 0 < best < len(lams) - 1:
        return lams[best]
    stiffer, middle, suppler = errors[best - 1 : best + 2]
    bend = stiffer - 2 * middle + suppler
    return lams[best] * _RATIO ** (round(8 * (suppler - stiffer) / bend) / 16 if bend > 0 else 0)


def choose_lam(fitter: Fitter, mean_weight: float, may_interpolate: bool) -> tuple[float, dict[str, Any]]:
    """λ and its validation curve."""
    objective, finest = fitter.objective, fitter.levels[0]
    p, extent = finest.tiles.layout.p, np.ptp(finest.tiles.layout.box, axis=0).max()
    unit = float(f"{mean_weight:.3g}") * float(np.mean(objective.loss_unit))
    count = math.ceil(math.log(100 * finest.sites ** (4 / p) / _SUPPLEST, _RATIO))
    lams: list[float] = []
    errors: list[float] = []
    with progress("choose lam", count + 1) as advance:
        for index in range(count + 1):
            strength = _SUPPLEST * _RATIO ** (count - index)
            error = _score(fitter, index, unit * strength, strength)
            if error is None:
                break
            lams.append(unit * strength)
            errors.append(error)
            advance(1)
            best = int(np.argmin(errors))
            if K("STOP", 1) and index - best >= 2 and error > 1.01 * errors[best] and strength < _STIFF:
                break
    fitter.job.space.drop("search")
    curve = {"lam": lams[::-1], "error": errors[::-1]}
    if not errors or (best == count and may_interpolate):
        return (0.0 if may_interpolate else unit * _SUPPLEST), curve
    return _vertex(lams, errors, best), curve
