"""The constants that steer what is learnt from a sample, by method."""

import numpy as np

from dtl_dist.numerics.kriging.variogram import Variogram


class Spacing:
    """Measuring the distance between neighbouring sites."""

    cells = 37  # to a spacing, in the lattice that ranks sites: two seldom share one, unless they are near copies
    most_measured = 5000  # sites, which fix a median to about 1%
    edge_a_step = 1.4  # a median edge of uniform points in a plane, over the distance to the second nearest


class FisherScoring:
    """Fisher's method of scoring. The parameters are logarithms."""

    difference = 1 / 32  # for derivatives: long enough that rounding in a nearly singular patch does not swamp them
    longest_step = 3.0  # a factor of 20, beyond which the derivatives say little
    grain = 1 / 64  # steps are rounded to this, so that the rounding of the data, and so its unit, plays no part
    shrinkings = 3  # of a step that does not help, each to a third and at the cost of a pass
    settled = 0.2  # of deviance; chance alone gains 1 for each parameter


class Likelihood:
    """Learning a variogram by Vecchia's likelihood."""

    most_conditionals = 1500  # they fix each parameter to within about a tenth
    neighbours = 20  # more hardly change the likelihood, and the cost is cubic in them
    sought = 3 * neighbours  # among the sites up to the end of a doubling, of which half at least are earlier
    fewest_in_rings = 20  # conditionals: with fewer, lines leave too little to learn from, and are ignored
    mean_in_doubt = 0.25  # of the readings' variance: in clusters, their mean may be that far from the field's
    rounds = 12  # most searches settle in 6
    longest_range = 30  # times the map's extent: beyond that, a patch cannot tell it from no sill
    least_nugget = 1e-10  # of γ at the usual step; with less, rounding decides a smooth patch
    most_ratio = 100  # of the ranges along and across: beyond that, a field is the same all along
    clear_gain = 14  # of deviance, for a direction: chance gains this much once in a thousand times
    tried_ratio = 3  # of the four directions that are tried as starts: enough to tell them apart
    chance_gain = 1  # of deviance: what one free choice gains on average by chance


class Overshoot:
    """How far a patch may pass the range of its values, as a share of that range."""

    limited = 0.1  # enough to round off a summit, and too little for a spike
    free = 1.0  # where held-out sites show that peaks are real


class Calibration:
    """Scaling a variogram to a field's error bars."""

    shrinkages = 0.5 ** np.arange(8)  # of a patch's own roughness towards the usual one; 1 ignores it
    learnt = 5  # numbers that were fitted to the errors, and make them look small: the mean, the factor and three
    long_step = 2  # spacings from a tested site to its first neighbour, beyond which it stands for a gap
    fewest_long = 100  # such sites, to set the scale in gaps to within a seventh
    bins_a_doubling = 2  # of distance, in the empirical variogram, which is drawn on a logarithmic axis
    fewest_pairs = 30  # in a bin that is kept, as Journel and Huijbregts (1978) advise


class WholeLevels:
    """Choosing the surface between contours, by holding out whole levels."""

    # Reaches and ranges are in distances between contours. The first suits rough ground, and the second very smooth.
    splines = Variogram(reach=10.0, nugget=0.015, range=30.0), Variogram(reach=3000.0, nugget=1e-4, range=10.0)
    clear_gain = 0.9  # of the first's median error: a smoother surface risks more where the contours are far apart
    foretold = 0.3  # of the interval: with a larger median error, no variogram has shown that it foretells the ground
    fewest_on_a_level = 8  # sites with one value: fewer are spot heights
    most_scored = 1500  # held-out sites of a fold, which fix a median to a few percent
    own_roughness = 0.5  # the share of the variance that follows a patch's own readings: a smooth contour proves little
    median_error = 0.6  # in error bars. A normal one has 0.67, and errors between contours have longer tails
    # Held-out levels are twice as far apart as the real ones, and the likelihood judges only along them. The truth is
    # between the two, and this is the weight of the first, in logarithms.
    held_out_share = 2 / 3
    wider = 1.3  # times the variance, to make up for what the interval then takes off every bar


class Slopes:
    """Learning a drift."""

    thin = 4000  # sites: a slope's error then adds a few parts in ten thousand to the model's variance
    windows, window_sites = 6, 1500  # a covariate that changes from site to site is best judged between neighbours
    rows_a_site = 32  # so that a station with years of readings does not fill the memory
    collinear = 1e-6  # of a covariate's spread: what the others leave of it may be the rounding of single precision
    constant = 1e-13  # of a covariate's size: a smaller spread is rounding
    named = 1e-3  # of a covariate's spread: others that explain less of it are not named in the message
    spare_sites = 3  # beyond one for each slope: for the mean, and to have an error at all
    most_conditionals = 20_000  # for the slopes, which need one pass, where the variogram needs a hundred
    most_scored = 3000  # sites, which fix an RMSE to within a few percent
    close = 0.25  # a quantile of the conditionals' variances: that of a site with close neighbours
    doubts = (-0.8, -0.4, 0.0, 0.4, 0.8, 1.6)  # steps in the logarithms of the range and the reach
    unlikely = 0.02  # beside the likeliest variogram: one with less weight is not worth its pass
    knots = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of a covariate, at which a test lets its slope change
    notable = 0.05  # of the error: a large set shows any slight bend clearly
    by_chance = 1e-4  # far below the usual level, as the test takes the variogram for known and the noise for normal


class ScaleSearch:
    """The pattern search for the features' scales on a mesh."""

    sites = 20_000  # of the sample: the scored ones then have close neighbours, and a search takes seconds
    most_fields = 16  # more hardly change scales that all must share
    neighbours = 20  # as in the likelihood, and for its reason
    most_scored = 1500  # sites: each of some hundreds of trials solves a patch for each
    steps = (2.0, 1.0, 0.5, 0.25)  # of the logarithms: from a factor of 7 to one that hardly changes a mesh
    widest = np.log(1000)  # a scale stays within this factor of the feature's range
    worthwhile = 0.999  # of the error: a step that gains less is chasing noise
    first_nugget = 0.3  # of γ at the usual distance to a neighbour: midway between clean and noisy


class WideSearch:
    """Learning a surface without a mesh."""

    members = 96  # of a patch, whose cost is cubic in them
    # The members of the patches in each round: before the warps are judged, and after.
    first_rounds, later_rounds = (48, 48), (48, 48, members, members)
    skewed = 0.7  # a feature with less skewness is not warped
    widths = 2.0 ** np.arange(-8, 2)  # of a warp, in standard deviations: from a logarithm to almost none
    steps = 3  # in a round, after which the neighbours are out of date
    most_tested = 3000  # sites, which fix an RMSE to within a few percent
    most_fields = 8  # that the scales are learnt from, as the cost grows with them
    ranges = (0.5, 2.0, 8.0)  # of the starts, in diameters of the standardised sites: from local to almost linear
    shapes = ((30.0, 1e-6), (3.0, 1e-2), (0.03, 1e-3), (1.0, 0.3))  # their reaches and nuggets: smooth to noisy
    factors, reaches, nuggets = (1e-5, 1e3), (1e-3, 1e4), (1e-12, 1e3)  # their bounds: beyond, a patch hardly changes
    longest_step = 2.0  # of a logarithm, beyond which the derivatives say little
    settled = 0.5  # of deviance; chance alone gains 1 for each parameter
    # The logarithms of the factors are drawn towards their mean by Student's law, whose tails let a useless feature go.
    usual_spread, freedom = 0.5, 4.0
    width = 6.0  # of the normal law that holds the other logarithms near their starts
    ridges = 10.0 ** np.arange(-10, 4.1, 0.5)  # tried for the trend, as shares of the number of sites
    constant_shares = np.r_[0, 2.0 ** np.arange(-8, 1)]  # of an error bar's variance
    cover, bars = 0.95, 1.96  # those of a normal error
    most_cover = 0.965  # a higher quantile of a few sites would be their one worst error
