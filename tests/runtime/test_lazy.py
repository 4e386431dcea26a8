from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from dtl_dist.lazy import cached_property


def test_two_objects_work_out_an_attribute_at_the_same_time_and_once_each():
    both = Barrier(2, timeout=10)

    class Tile:
        @cached_property
        def graph(self):
            return [both.wait()]

    tiles = [Tile(), Tile()]
    with ThreadPoolExecutor(2) as pool:
        graphs = list(pool.map(lambda tile: tile.graph, tiles))
    assert sorted(graphs) == [[0], [1]]
    assert all(tile.graph is graph for tile, graph in zip(tiles, graphs, strict=True))
