"""The steps of one insertion, by the algorithm of Bowyer (1981) and Watson (1981).

A cell has ``stride`` slots (4 up to 3-D, else 8) in two flat arrays. A *handle* is the index of a slot:
``vertices[h]`` is a corner, and ``links[h]`` is the handle from which the neighbour sees the facet opposite
that corner. Each hull facet has a *ghost* cell whose last corner is the vertex at infinity.

      h  a-------c             links[h] = g,  links[g] = h
          \\     / \\
           \\   /   \\           h & -stride is the first slot of h's cell
            \\ /     \\
             b-------d  g
"""

import numpy as np

from dtl_dist.numerics.geometry.corners import corners_at, point_at, precedes
from dtl_dist.numerics.geometry.predicates import in_sphere, side, way_out
from dtl_dist.numerics.geometry.rows import scramble
from dtl_dist.numerics.jit.compiled import Dim, Point, Pointer, helper, inlined, stack, widened

INFINITE = -1
UNUSED = -2  # in the first slot of a cell that waits to be reused
LOCAL_VERTICES = 64


@inlined
def stride_of(dim: Dim) -> int:
    """Return the number of slots in a cell."""
    return 4 if len(dim) <= 3 else 8


@inlined
def is_ghost(vertices: Pointer, cell: int, dim: Dim) -> bool:
    merged = 0
    for k in range(len(dim) + 1):
        merged |= vertices[cell + k]
    return merged < 0


@inlined
def walk(points: Pointer, vertices: Pointer, links: Pointer, cell: int, query: Point, dim: Dim) -> int:
    """From a finite cell, walk to the one that holds ``query``, or to a ghost that sees it."""
    while True:
        corners = corners_at(points, vertices, cell, dim)
        leave, is_in_doubt = way_out(corners, query)
        if is_in_doubt:
            leave = -1
            for k in range(len(dim) + 1):
                if side(corners, k, query) < 0:
                    leave = k
                    break
        if leave < 0:
            return cell
        cell = links[cell + leave] & -stride_of(dim)
        if is_ghost(vertices, cell, dim):
            return cell


@helper
def _ghost_conflicts(points: Pointer, vertices: Pointer, links: Pointer, cell: int, query: Point, dim: Dim) -> bool:
    finite = stack(8, np.int32)
    slot = widened(0)
    for k in range(len(dim) + 1):
        finite[k] = max(vertices[cell + k], 0)
        slot = k if vertices[cell + k] == INFINITE else slot
    corners = corners_at(points, finite, 0, dim)
    sign = side(corners, slot, query)
    if sign != 0:
        return sign > 0
    if len(dim) == 2:  # the inner neighbour may already be overwritten, and "between" is enough
        return precedes(corners[(slot + 1) % 3], query) == precedes(query, corners[(slot + 2) % 3])
    return in_sphere(corners_at(points, vertices, links[cell + slot] & -stride_of(dim), dim), query)


@inlined
def conflicts(points: Pointer, vertices: Pointer, links: Pointer, cell: int, query: Point, dim: Dim) -> bool:
    if is_ghost(vertices, cell, dim):
        return _ghost_conflicts(points, vertices, links, cell, query, dim)
    return in_sphere(corners_at(points, vertices, cell, dim), query)


@inlined
def _join(links: Pointer, a: int, b: int) -> None:
    links[a] = b
    links[b] = a


@inlined
def insert_in_plane(
    points: Pointer, vertices: Pointer, links: Pointer, cell: int, vertex: int, end: int,
    pending: Pointer, free: Pointer, dim: Dim,
) -> int:  # fmt: skip
    """Insert into a 2-D mesh, using the two new cells at ``end``. Returns a finite new cell.

    A plane cavity is a tree, so a depth-first search meets its rim in order and builds the fan as it goes.
    """
    query = point_at(points, vertex, dim)
    for k in range(3):
        pending[k] = links[cell + 2 - k]
    free[0] = end + 4
    free[1] = end
    free[2] = cell
    waiting = spare = 3
    first = previous = finite = -1
    while waiting:
        waiting -= 1
        handle = pending[waiting]
        cell = handle & -4
        slot = handle & 3
        after = cell + ((9 >> 2 * slot) & 3)  # slot + 1, + 2 mod 3
        before = cell + ((18 >> 2 * slot) & 3)
        if conflicts(points, vertices, links, cell, query, dim):
            pending[waiting] = links[before]
            pending[waiting + 1] = links[after]
            free[spare] = cell
            waiting += 2
            spare += 1
            continue
        spare -= 1
        new = free[spare]
        a = vertices[before]
        b = vertices[after]
        vertices[new] = vertex
        vertices[new + 1] = a
        vertices[new + 2] = b
        _join(links, new, handle)
        if previous < 0:
            first = new
        else:
            _join(links, previous + 1, new + 2)
        previous = new
        finite = new if (a | b) >= 0 else finite
    _join(links, previous + 1, first + 2)
    return finite


@inlined
def find_cavity(
    points: Pointer, vertices: Pointer, links: Pointer, marks: Pointer, cell: int, query: Point, epoch: int,
    queue: Pointer, dead: Pointer, rim: Pointer, room: int, dim: Dim,
) -> tuple[int, int]:  # fmt: skip
    """List the cells in conflict and the inner handles of their rim. Returns both counts, or -1 for no room."""
    p = len(dim)
    stride = stride_of(dim)
    shift = 2 if p <= 3 else 3
    marks[cell >> shift] = epoch + 1
    dead[0] = cell
    for k in range(p + 1):
        queue[k] = cell + k
    head = 0
    tail = p + 1
    deaths = 1
    facets = 0
    while head < tail:
        handle = queue[head]
        head += 1
        across = links[handle]
        cell = across & -stride
        mark = marks[cell >> shift]
        if mark == epoch + 1:
            continue
        if tail + stride > room:
            return -1, -1
        # Both outcomes are written and one is kept: the branch would be mispredicted half the time.
        hit = 0 if p > 3 and mark == epoch else widened(conflicts(points, vertices, links, cell, query, dim))
        marks[cell >> shift] = epoch + hit
        rim[facets] = handle
        dead[deaths] = cell
        for k in range(p):
            queue[tail + k] = across ^ (k + 1) if p == 3 else cell + k + (cell + k >= across)
        facets += 1 - hit
        deaths += hit
        tail += p * hit
    return deaths, facets


@inlined
def copy_rim(vertices: Pointer, links: Pointer, rim: Pointer, facets: int, copy: Pointer, dim: Dim) -> None:
    """Save each rim facet as (outer handle, p corners), ordered so that a new vertex in front is positive."""
    p = len(dim)
    stride = stride_of(dim)
    for i in range(facets):
        handle = rim[i]
        row = i * (p + 1)
        copy[row] = links[handle]
        cell = handle & -stride
        slot = handle & (stride - 1)
        for k in range(1, p + 1):
            copy[row + k] = vertices[handle ^ k] if p == 3 else vertices[cell if k == slot else cell + k]
        if p > 3 and slot:
            copy[row + 1], copy[row + 2] = copy[row + 2], copy[row + 1]


@inlined
def link_in_space(
    vertices: Pointer, links: Pointer, fan: Pointer, facets: int, local: Pointer, base: int, table: Pointer
) -> None:
    """Join new tetrahedra through a table of directed rim edges. ``local[v] - base`` numbers the rim's vertices."""
    following = base
    ends = stack(3, np.int64)
    opposite = stack(384, np.int32)
    for i in range(facets):
        for k in range(3):
            vertex = vertices[fan[i] + 1 + k] + 1
            fresh = local[vertex] < base
            local[vertex] = following if fresh else local[vertex]
            following += fresh
            ends[k] = local[vertex] - base
        for k in range(3):
            a = ends[(k + 1) % 3]
            b = ends[(k + 2) % 3]
            table[a * LOCAL_VERTICES + b] = fan[i] + 1 + k
            opposite[3 * i + k] = b * LOCAL_VERTICES + a
    for i in range(facets):
        for k in range(3):
            links[fan[i] + 1 + k] = table[opposite[3 * i + k]]


@inlined
def same_facet(vertices: Pointer, cell: int, slot: int, other: int, other_slot: int, dim: Dim) -> bool:
    """Tell whether the facets opposite two slots have the same vertices."""
    # The facets have p distinct vertices each, so it is enough that one's are all in the other.
    for a in range(len(dim) + 1):
        vertex = vertices[cell + a]
        found = False
        for b in range(len(dim) + 1):
            found |= vertex == vertices[other + b]
        if a != slot and (not found or vertex == vertices[other + other_slot]):
            return False
    return True


@helper
def link_by_hash(vertices: Pointer, links: Pointer, fan: Pointer, facets: int, table: Pointer, dim: Dim) -> None:
    """Join new cells in any dimension. ``table`` has room for 8 * p * facets entries."""
    p = len(dim)
    stride = stride_of(dim)
    size = 16
    while size < 2 * p * facets:
        size *= 2
    for i in range(size):
        table[2 * i] = -1
    hashes = stack(8, np.int64)
    for i in range(facets):
        cell = fan[i]
        total = 0
        for k in range(1, p + 1):
            hashes[k] = scramble(vertices[cell + k]) >> 3
            total += hashes[k]
        for k in range(1, p + 1):
            entry = (total - hashes[k]) & (size - 1)
            check = (total - hashes[k]) >> 32
            while True:
                other = table[2 * entry]
                if other < 0:
                    table[2 * entry] = cell + k
                    table[2 * entry + 1] = check
                    break
                if table[2 * entry + 1] == check and same_facet(
                    vertices, cell, k, other & -stride, other & (stride - 1), dim
                ):
                    _join(links, cell + k, other)
                    break
                entry = (entry + 1) & (size - 1)
