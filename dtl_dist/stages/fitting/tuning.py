"""The constants that steer the fit of Ψ, by method."""


class Steps:
    """The Adam loop on one level. Lengths are in noise scales."""

    well_conditioned = 80  # up to this strength, λ smooths over three spacings at most
    most = 400  # steps: a stiff fit may take hundreds
    rate_a_range = 0.1  # the floor under the denominator keeps steps stable, so the rate need only cross the range
    last_rate = 0.02  # of the first: small enough to settle, and too large to pass for having converged
    longest = 25  # Jacobi steps: well below the 38 at which the usual momentum is no longer stable
    # Errors die no faster than the momentum does, so a well-conditioned fit takes less of it, and shorter steps.
    momentum_if_easy, longest_if_easy = 0.72, 10
    tol, tol_if_easy = 1e-3, 2e-3  # less is left behind a given step where the fit is well-conditioned
    block = 20  # steps between looks, each of which costs as much as two
    kink_width = 0.1  # of absolute loss, which has no curvature of its own to set a step by
    pooled_kink_width = 1.25  # a sum of many absolute losses is about this round


class Settling:
    """A well-conditioned fit of evenly spread sites, where the user has set nothing of the loop."""

    weak = 2  # up to this strength a fit smooths over about one spacing, and coarse levels help it at no size
    condition = 2.5  # a usual site's condition number grows by this a unit of strength; twice that settles no sooner
    longest = 0.9  # of the longest stable step, which is only known for the penalty of a plane
    # Steps are counted in roots of the condition number. The first block is enough, as a rule.
    first_block, block = 2.4, 0.5
    fewest = 4  # steps in a block, as a look costs two
    last_step = 0.018  # of the statistical error: all the steps after such a one take about 0.5% off an RMSE
    longest_last_step = 2e-3  # noise scales: where noise tilts the simplices, the penalty saturates and a tail is long
    tol = 1e-4  # where the readings have no residual to speak of: single precision reaches no further


class PaperSteps:
    """Slivers make the paper's penalty too rough for the floor to help, so it takes plain Adam, annealed further."""

    most = 3000  # steps: plain Adam is that much slower
    rate, rate_from_data = 0.02, 0.5  # a coarser level's result is near the minimum, and the readings are a noise away
    last_rate = 1e-4  # plain Adam jitters by about its rate
    tol = 2e-5  # below that jitter, so that the annealing runs its course


class Singles:
    """When the penalty is worked out in single precision."""

    # Single precision halves a step's bytes. Its rounding moves Ψ by about 1e-7 of the rise along an edge.
    fewest_sites = 200_000  # sites; a smaller level stays in cache, and gains little
    finest = 1e-4  # tolerance, in noise scales: rounding might keep a fit from reaching a finer one
    widest = 1e8  # of a field's range over its noise, and of the map over a usual simplex: more could overflow


class Coarsening:
    """The coarse levels."""

    most_crowding = 25  # see Level; uniform random points in a plane have 12
    fewest_uncoarsened = 200_000  # sites; below that, the coarse levels cost next to nothing
    thinning = 5  # sites to a cell, as an aim: all the coarse levels then cost a quarter of the finest
    least_thinning = 2.5  # with less, a level would cost nearly as much as the one before
    fewest_cells = 3  # along any axis: with fewer, the slope along a thin axis would be lost
    smallest_level = 30  # sites, which a plane starts well enough
