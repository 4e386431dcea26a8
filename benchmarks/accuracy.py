"""RMSE of the default model beside its peers:  python benchmarks/accuracy.py [table] [part of a case's name ...]

The tables are large, surveys, designs, structured and fields; by default, all. The peers are slow, so their scores are
kept in output/peers.
"""

import json
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import matern
import numpy as np
from cases import DATA, REAL, SYNTHETIC
from fields import random_field
from measure import row
from peers import PEERS, rmse
from scipy.stats import gmean, norm
from sklearn.metrics import log_loss
from structured import MADE_UP, OBSERVED, rock
from surveys import DESIGNS, NODE_SETS, SURVEYS, beside_a_noisy_target

import dtl_dist as dtl
from dtl_dist.errors import DataWarning

SEEDS = (0, 1, 2)
DESIGN_SEEDS = (11, 12, 13)
FIELD_SEEDS = range(1000, 1060)
MOST_KRIGED = 1000  # queries of a large case, on which both Matérn kriging and the model are scored for their ratio
KEPT = Path(__file__).resolve().parents[1] / "output" / "peers"
# The slow peers run where they are rivals. The first word that is in a case's name counts; 2-D surveys have all.
RIVALS = {
    "000,000": ["k-NN"],
    "Clean": ["Linear", "Spline"],
    "Cliff": ["Linear", "k-NN", "Spline"],
    "Clouds": ["Linear", "Kriging"],
    "Lines": ["Linear", "Spline", "Natural"],
    "Space-time": ["Linear"],
    "Power plant": ["Linear", "k-NN", "Boosting"],
    "Airfoil": ["Linear", "k-NN", "Boosting"],
    "Lone Star": ["k-NN"],
    ",": ["k-NN"],
}


def kept(name, work):
    path = KEPT / f"{name}.json"
    if not path.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(work()))
    return json.loads(path.read_text())


def for_peers(case):
    """Centre a case, scale it if the model may, and leave out rows of next to no weight."""
    rows = slice(None) if case.weights is None else case.weights > 1e-6
    centre = case.X.mean(axis=0)
    scale = np.ptp(case.X, axis=0) if case.options.keys() & {"rescale", "anisotropy"} else 1.0
    return replace(case, X=(case.X[rows] - centre) / scale, y=case.y[rows], queries=(case.queries - centre) / scale)


def kriged(name, case, most=None):
    """Matérn kriging by maximum likelihood at the first queries. It is given the mean of a repeated site's rows."""

    def work():
        plain = for_peers(case)
        sites, site_of = np.unique(plain.X, axis=0, return_inverse=True)
        means = np.bincount(site_of, plain.y) / np.bincount(site_of)
        return matern.krige(sites, means, plain.queries[:most]).tolist()

    return np.array(kept(f"Matern {name}", work))


def ours(case):
    """The predictions, and the percentage of new readings that their 95% intervals cover, if that can be known."""
    model = dtl.DTLRegressor(**{"outside": "extrapolate"} | case.options)
    model.fit(case.X, case.y, case.weights, groups=case.groups)
    mean, std = model.predict(case.queries, return_std=True)
    errors = mean - case.truth
    if case.noise:
        covered = norm.cdf((1.96 * std - errors) / case.noise) - norm.cdf((-1.96 * std - errors) / case.noise)
        return mean, 100 * covered.mean()
    return mean, 100 * np.mean(np.abs(errors) <= 1.96 * std) if case.truth_is_observed or case.noise == 0 else np.nan


def shown(value, form):
    return format(value, form) if np.isfinite(value) else ""


def heading(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def beside_kriging(name, case):
    """Our RMSE and cover; and on the first queries, our RMSE and kriging's."""
    mean, cover = ours(case)
    truth = case.truth[:MOST_KRIGED]
    return rmse(mean, case.truth), cover, rmse(mean[:MOST_KRIGED], truth), rmse(kriged(name, case, MOST_KRIGED), truth)


def large(is_wanted):
    def peer_scores(name, case):
        return {peer: PEERS[peer](for_peers(case)) for peer in next((v for k, v in RIVALS.items() if k in name), PEERS)}

    heading("Case", "DTL", "DTL / Matérn", *PEERS, "DTL / best of those", "Cover, %")
    for name, load in (SYNTHETIC | (REAL if DATA.exists() else {})).items():
        if not is_wanted(name):
            continue
        scores = []
        for seed in SEEDS:
            case = load(seed)
            theirs = kept(f"{name} {seed}", partial(peer_scores, name, case))
            scores.append([*beside_kriging(f"{name} {seed}", case), *(theirs.get(peer, np.nan) for peer in PEERS)])
        error, cover, on_some, kriging, *theirs = np.mean(scores, axis=0)
        errors = [shown(each, ".4g") for each in theirs]
        best = f"{error / np.nanmin(theirs):.2f}"
        row(name, f"{error:.4g}", f"{on_some / kriging:.2f}", *errors, best, shown(cover, ".1f"))


def surveys(is_wanted):
    """A survey's folds are pooled. A node set has the geometric mean of its six functions."""
    heading("Survey", "DTL", "Matérn", "Ratio", "Cover, %")
    ratios = []
    for name, load in (SURVEYS | NODE_SETS).items() if DATA.exists() else ():
        if not is_wanted(name):
            continue
        cases = load()
        found = [ours(case) for case in cases]
        both = [mean for mean, _ in found], [kriged(f"{name} {i}", case) for i, case in enumerate(cases)]
        if name in SURVEYS:
            error, kriging = (rmse(np.concatenate(each), np.concatenate([c.truth for c in cases])) for each in both)
            ratios.append(error / kriging)
        else:
            error, kriging = (gmean([rmse(a, c.truth) for a, c in zip(each, cases, strict=True)]) for each in both)
        cover = np.mean([cover for _, cover in found])
        row(name, f"{error:.4g}", f"{kriging:.4g}", f"{error / kriging:.3f}", shown(cover, ".1f"))
    if ratios:
        row("Geometric mean of the surveys", "", "", f"{gmean(ratios):.3f}", "")


def designs(is_wanted):
    heading("Design", "DTL", "DTL / Matérn", "Cover, %")
    for name, make in DESIGNS.items():
        if is_wanted(name):
            scores = [beside_kriging(f"{name} {seed}", make(np.random.default_rng(seed))) for seed in DESIGN_SEEDS]
            error, cover, on_some, kriging = np.mean(scores, axis=0)
            row(name, f"{error:.3g}", f"{on_some / kriging:.2f}", shown(cover, ".1f"))
    if is_wanted("A clean target"):
        errors = np.mean([beside_a_noisy_target(np.random.default_rng(seed)) for seed in DESIGN_SEEDS], axis=0)
        row("A clean target beside a noisy one; alone", "; ".join(f"{error:.3g}" for error in errors), "", "")


def structured(is_wanted):
    """With the default outside the hull. A case's folds are pooled, and so are its seeds."""
    heading("Case", "Setting", "RMSE", "Cover, %")
    seeded = {name: ([partial(make, seed) for seed in DESIGN_SEEDS], each) for name, (make, each) in MADE_UP.items()}
    for name, (makers, settings) in (seeded | (OBSERVED if DATA.exists() else {})).items():
        for setting in settings if is_wanted(name) else ():
            cases = [replace(make(), options={"outside": "nearest"} | setting) for make in makers]
            means, covers = zip(*map(ours, cases), strict=True)
            error = rmse(np.concatenate(means), np.concatenate([case.truth for case in cases]))
            words = ", ".join(f'{key}="{value}"' for key, value in setting.items())
            row(name, words, f"{error:.3g}", shown(np.mean(covers), ".1f"))
    if DATA.exists() and is_wanted("Jura rock"):
        case = rock()
        model = dtl.DTLClassifier().fit(case.X, case.y)
        loss = log_loss(case.truth, model.predict_proba(case.queries), labels=model.classes_)
        row("Jura rock", "", f"log-loss {loss:.3f}; {1 - model.score(case.queries, case.truth):.1%} wrong", "")


def fields(_is_wanted):
    """Beside kriging with the true model, for new readings and for the field without their noise."""
    heading("Field", "Ratio, readings", "Ratio, field", "Cover, %")
    scores = []
    for seed in FIELD_SEEDS:
        words, case, model = random_field(seed)
        mean, cover = ours(case)
        best = kept(f"field {seed}", lambda c=case, m=model: rmse(m.krige(c.X, c.y, c.queries), c.truth))
        error = rmse(mean, case.truth)
        scores.append([np.hypot(error, case.noise) / np.hypot(best, case.noise), error / best, cover])
        row(words, f"{scores[-1][0]:.3f}", f"{scores[-1][1]:.3f}", f"{cover:.1f}")
    readings, field, covers = np.transpose(scores)
    row("Median", f"{np.median(readings):.3f}", f"{np.median(field):.3f}", f"{np.median(covers):.1f}")
    row("Worst", f"{readings.max():.3f}", f"{field.max():.3f}", f"{covers.min():.1f}")
    print(f"Cover is 90 to 98% on {np.sum((covers >= 90) & (covers <= 98))} of {len(covers)}")


def main(words):
    warnings.simplefilter("ignore", DataWarning)
    if not DATA.exists():
        print(f"skipping the real data: {DATA} is absent", file=sys.stderr)
    tables = {table.__name__: table for table in (large, surveys, designs, structured, fields)}
    parts = [word for word in words if word not in tables]
    for name in [word for word in words if word in tables] or (list(tables)[:-1] if parts else tables):
        tables[name](lambda case: not parts or any(part in case for part in parts))


if __name__ == "__main__":
    main(sys.argv[1:])
