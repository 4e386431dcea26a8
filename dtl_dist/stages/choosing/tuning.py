"""The constants that steer the choice of λ and of the patches, by method."""

import numpy as np

from dtl_dist.numerics.geometry.graph import LARGEST_PATCH, PatchSize
from dtl_dist.numerics.kriging.variogram import Variogram


class Sampling:
    """The sample on which everything is chosen."""

    # The most sites that are taken whole. They fall with the dimension, so that choosing takes about as long in any.
    whole = {1: 200_000, 2: 200_000, 3: 60_000, 4: 20_000, 5: 6_000, 6: 2_000}
    # Of the windows of a larger set, likewise. In more dimensions they are fewer and larger, as more is rim.
    count_and_size = {1: (32, 1500), 2: (12, 3500), 3: (4, 8000), 4: (2, 8000), 5: (1, 5000), 6: (1, 2000)}
    scored = 0.8  # the share of a window's sites that are far enough from its rim
    thin = 4000  # sites of the whole level: enough that their spacing is about a window's width or less
    of_each_field = 1001  # sites at least, where fields have blanks: a rare one could otherwise be missed
    finer = 1024  # times finer than the cell is the lattice that ranks sites, so that each has a rank of its own


class TrialFits:
    """Fits of the sample with some sites held out."""

    weakest = 0.3  # below this strength, a fit is no different from plain interpolation
    strong = 1000  # a level with more than this takes no steps
    warm = 3  # and one with less starts from an earlier trial
    steps = 40  # of a trial on the finest level, and twice that on coarser ones: enough to rank two λ
    fewer_steps = 24  # if it is well-conditioned
    large = 20_000  # sites: of more, a tenth are enough to hold out
    held_if_large, held = 0.1, 0.2  # with a larger share, a trial would be fitted on sites of another spacing
    fewest_held = 600  # in all the folds, or noise would choose
    group_folds = 5  # among which groups are shared out: each holds out a fifth, as a fold of scattered sites does
    fewest_groups = 30  # in the folds that are tried, where there are so many: a group's sites err together


class Rivalry:
    """Comparing the mesh with a surface that has none."""

    most_scored = 1000  # held-out sites, each of which takes a patch of its own
    clearly = 0.85  # of the mesh's RMSE: a smaller gain is not worth a slower model that has no Ψ


class Ladder:
    """The search for λ."""

    ratio = 10**0.75  # between neighbouring candidates, or a factor of 1.5 in the length that is smoothed over
    stride = 3  # rungs, or a factor of 3.7 in the length that is smoothed over
    steep = 1.05  # times the best score, at a neighbouring rung: a parabola then misses the lowest point
    rising = 1.002  # times the best score: less is noise
    worth_fitting = 0.004  # of the error beyond the nugget, or 0.2% of an RMSE: λ = 0 spares the halos and the loop
    not_yet_rising = 1000  # above it, the error may rise and fall again
    last_in_windows = 5  # a later candidate smooths over much of a window


class Regimes:
    """The patches that a fit starts from."""

    most_trusted = 2000  # sites: kriging them all at once takes a tenth of a second, and is cubic in them
    wide_rings = {1: 16, 2: 4}  # which fill the largest patch, by dimension; from 3-D on, two do
    # A third ring sees along a gap's rim, for five times the cost.
    gap_sizes = {1: PatchSize(8, 16), 2: PatchSize(3, 40)}
    largest = PatchSize(2, LARGEST_PATCH)  # in gaps, from 3-D on
    fading = 0.1  # of the nugget: about what is left of it at a site once its neighbours are known
    nearly_as_good = 1.1  # times the best flat error: patches may then make plain interpolation the best
    worth_rescoring = 0.998  # of the flat surface's error, below which λ is scored again with the patches
    spline = Variogram(1.0, 0.03)  # with a linear trend: for a plane, and for too few readings to learn from


class AmongSites:
    """Refining the patches among the sites of a large set."""

    rounds = 2  # each costs four passes over the held-out sites
    most_scored = {1: 8000, 2: 3500}  # held-out sites, by dimension: the search passes over them a dozen times
    fewer_scored = 1000  # from 3-D on, where each costs ten times as much
    worth_bending = 0.9995  # of the flat surface's error: a smaller gain is chance
    very_smooth = 0.25  # of the flat surface's error: such a field's peaks are real, though few sites are on them
    worth_overshooting = 1.01  # times the error: a smaller gain does not pay for the risk of a spike
    smaller = (3 / 8, 1 / 2)  # of the most members. Beyond these, two rings in a plane are hardly cut short
    hopeless = 1.05  # times the error: no variogram makes up so much for a smaller patch
    nearly_the_error = 1.02  # which is 1% of an RMSE
    least_served = 0.8  # of the held-out sites, by a quadratic bend: with less, gaps' patches take most of the time
    sure_share = 0.5  # of the error beyond the nugget that is surely the surface's, as the nugget is only an estimate
    shares = np.arange(11) / 10  # of the bend: near its best, the error hardly changes within a tenth
    spline_reach, spline_nugget = 0.0, -3.5  # the logarithms of a start that suits most ground
    less_noise = 4.0  # the logarithm of how much less Ψ may have than the readings
