"""The constants that steer what is made of lines, by method."""

from dtl_dist.numerics.geometry.graph import PatchSize


class Reach:
    """How far from the sites lines are used, and which readings they see."""

    # In the longest side of the sites' box. A line that comes within the first is used, as far out as the second.
    near, far = 0.1, 1.0
    whole_map = 10.0  # and level lines that outnumber the readings are the map itself, of which those are spot heights
    shore = 2  # spacings from the hull, within which readings can give water its level
    past_the_hull = 1e-3  # spacings: a line that ends just outside parts the readings on its two sides
    block = 2  # spacings. A block and the eight round it hold a piece's circle, and some three dozen readings
    fewest = 10  # readings in those blocks: half of them may be water
    most_probes, nearest = 4000, 48  # places with fewer, and the sites sought for each: a part gives 200,000 at most
    most_flooded = 0.9  # of the readings: more were meant to be fitted, as soundings inside a shoreline are


class Contours:
    """Telling contours from other lines, and their higher side."""

    pieces_across = 2  # pieces along a contour, for each distance from one to the next
    fewest_across = 16  # such distances across the map, however few the contours are
    fewest_levels = 3  # two level lines are as likely a wall's foot and top, unless they are nearly all there is:
    outnumbered, spot_heights = 4, 12  # with so many segments to each other reading, or beside only so few
    clear_vote = 0.5  # the majority's lead, as a share of the votes: a level line across a slope has no higher side
    most_rounds = 8  # in which contours learn their sides from others of their level, as islets do from a shore
    along = 3  # edges along a contour over which what is enclosed is averaged: a vertex may have none to the far side
    middle = 0.5  # the nearest corner's distance over the farthest's, in the middle third of a bend
    # Of a line's length. A stream has 1 - sin(a) of it in contours that open by the angle 2a, and a fence a twentieth.
    often = 0.25
    free = 10  # times the range of the heights: a leeway that no bend nears


class Water:
    """The levels of lakes and rivers."""

    dam = 0.01  # spacings: no grid shows it, and its two sides need hardly more vertices than one line
    sloppy = 0.1  # of the smaller area: waters that overlap by less were meant to touch
    # Water is below its shore, and a polygon that is drawn a little off climbs the bank. The lowest would be noise.
    low = 0.1
    # A river is long, and its banks fall by more than any level water's might differ: a metre, or a foot.
    slender, least_fall = 6, 1.0  # the first in widths
    clear_fall = 6  # times the scatter of the banks about that fall
    reach = 4  # widths, over which a river's fall is taken to be even
    fewest_in_a_reach = 24  # steps along a bank, so that a narrow stream's fall is not its noise
    wider = 3  # times a river's width: what it flows into is then a lake, and no more of itself
    even = 4  # the banks on either side of a join differ by twice their own quartiles' range if they fall evenly


class Draping:
    """Giving heights to lines that have none."""

    side = PatchSize(5, 32)  # rings fill only half a disc beside a line
    fewest_on_a_side = 6  # readings: twice what a plane needs. Fewer are strays, as on the face of a wall
    many_vertices = 50_000  # beyond these, patches across the lines are half as large, which is five times as quick
    overshoot = 0.5  # of a patch's range: enough to carry a slope on for two spacings
    # A misfit is a squared difference over its variance, so on smooth ground it is 1 on average.
    smooth, creased = 3.0, 5.0  # between these, averaged along a line, its sides take over from the patch across it
    most_misfit = 40  # so that one wild reading creases a spacing of the line, and no more
    stretch = 5  # spacings each way over which misfits are averaged: two patches, which share few readings
    shared = 0.1  # of a side's variance, which the difference keeps where both patches have nearly the same readings
    # The triangles along a crease hardly bend, so it must be worth more than their error. That is about this share of
    # the variance of a side's readings about their plane.
    flattening = 0.01
    # A stretch from shot to shot is short if no more readings are next to it. Its length would not do: a survey is
    # dense across a road and sparse along it.
    few_beside = 2 * stretch
    fewest_surveyed = 3  # short stretches from shot to shot in one line: one or two may be chance
    # A patch whose estimate is as sure as so many readings is little more than their mean. The fit can average more, so
    # such a height only guides it, with a light weight.
    mere_mean, light = 10, 0.05
    least_weight = 1e-9  # far too little for a patch to read, but not the 0 that marks a blank


class HeightChecks:
    """Holding stated heights against the readings beside them."""

    compared = 12  # nearest readings. Their range is the *relief* at a vertex
    beside = 4  # spacings: a vertex with no reading so near, as of a contour offshore, cannot be checked
    most_checked = 50_000  # vertices, evenly picked: a wrong datum or unit shows at any of them
    # A ditch, a quay or a dam stands many reliefs from its readings, and a peak may be well beyond the range of all of
    # them. Nothing real does both, so heights are refused at this many times the geometric mean of the two.
    far = 10
    clear = 5  # reliefs: further than this along most of a line is worth a warning, and a Z of 0 is then a placeholder
    noise_share = 0.5  # of the usual difference between neighbouring readings, within which two lines agree
