"""RMSE of the default model beside its peers:  python benchmarks/accuracy.py [part of a case's name ...]

Each figure is a mean over three draws or splits. The peers are slow, so their scores are kept in output/peers.
"""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from cases import DATA, REAL, SYNTHETIC
from measure import row
from peers import PEERS, rmse

import dtl_dist as dtl
from dtl_dist.curved.calibrate import interval_score
from dtl_dist.errors import DataWarning

SEEDS = (0, 1, 2)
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


def peer_scores(name, seed, case):
    kept = KEPT / f"{name} {seed}.json"
    if not kept.exists():
        centre = case.X.mean(axis=0)
        scale = np.ptp(case.X, axis=0) if case.options.keys() & {"rescale", "anisotropy"} else 1.0
        case = replace(case, X=(case.X - centre) / scale, queries=(case.queries - centre) / scale)
        peers = next((some for word, some in RIVALS.items() if word in name), PEERS)
        KEPT.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps({peer: PEERS[peer](case) for peer in peers}))
    scores = json.loads(kept.read_text())
    return [scores.get(peer, np.nan) for peer in PEERS]


def our_scores(case):
    """The RMSE; and of the 95% intervals, their coverage, and their score over that of the best constant width."""
    mean, std = dtl.DTLRegressor(**case.options).fit(case.X, case.y).predict(case.queries, return_std=True)
    if not case.truth_is_observed:
        return rmse(mean, case.truth), np.nan, np.nan
    errors = np.abs(mean - case.truth)
    constant = np.quantile(errors, 0.95) / 1.96
    coverage = 100 * np.mean(errors <= 1.96 * std)
    return rmse(mean, case.truth), coverage, interval_score(errors, std) / interval_score(errors, constant)


def shown(value, form):
    return format(value, form) if np.isfinite(value) else ""


def main(words):
    warnings.simplefilter("ignore", DataWarning)
    if not DATA.exists():
        print(f"skipping the real data: {DATA} is absent", file=sys.stderr)
    row("Case", "DTL", *PEERS, "DTL / best peer", "Coverage, %", "Interval score")
    row(*["---"] * (len(PEERS) + 5))
    for name, load in (SYNTHETIC | (REAL if DATA.exists() else {})).items():
        if words and not any(word in name for word in words):
            continue
        scores = []
        for seed in SEEDS:
            case = load(seed)
            scores.append([*our_scores(case), *peer_scores(name, seed, case)])
        ours, coverage, interval, *theirs = np.mean(scores, axis=0)
        errors = [shown(error, ".4g") for error in (ours, *theirs)]
        row(name, *errors, f"{ours / np.nanmin(theirs):.2f}", shown(coverage, ".1f"), shown(interval, ".2f"))


if __name__ == "__main__":
    main(sys.argv[1:])
