"""The constants that steer a learnt model's surface, by method. A change here changes what stored models predict."""


class Gaps:
    """Going over from the regime among the sites to that in gaps."""

    # In spacings from the corners: up to the first a query is among the sites, and from the second on in a gap.
    # Hardly any query among evenly scattered sites is past the first, and a gap's patches cost five times as much.
    begin, full = 1.75, 3.5
    roughness = 0.5  # of its effect among the sites: it is measured at short distances, and says less of long ones


class Quadratics:
    """The gradients of the quadratic bend."""

    ridge = 1e-3  # on the curvature, of a near member's weight: it settles only what the members leave open


class Blending:
    """The blend of the nearest sites' patches, outside the hull and in its bays."""

    patches = 6  # with fewer, the map shows where one takes over from the next
    meeting = 0.25  # of the blend's radius: so far from the hull, its surface no longer counts
    # The blend takes over as the mean distance to the corners goes from each of these to twice it.
    bay_spacings = 2.5  # any less, and the corners' patches hold the query's neighbours, which need not be sought
    bay_radii = 2  # times the radius of the blend: in a gap with sites all round, it is never more


class Banding:
    """Keeping the ground between two contours."""

    opening = 0.25  # radians from a contour, over which its leeway opens: far steeper than the ground leaves it
    knee = 4  # the higher, the later a value begins to give way to its limit
    doubt = 1.2  # error bars: the errors between contours have longer tails than a normal's
    sure = 0.5  # spacings: nearer to a contour, the doubt falls to nothing, so that the surface has no kink there
    # On a slope, of the room to the nearer level. More would draw a gentle one to the middle of its band, as a terrace.
    most_doubt = 0.5
    widest_bar = 0.3  # of the interval: ground that may be anywhere in it has a standard deviation of 1 / √12
