import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays, scalar_dtypes

from dtl_dist.errors import DamagedStoreError
from dtl_dist.runtime import exchange
from dtl_dist.runtime.job import JobContext
from dtl_dist.runtime.runner import Runner
from dtl_dist.store import bundles
from dtl_dist.store.location import Location
from dtl_dist.store.workspace import FolderSpace, by_reader

ANY_BUNDLE = st.dictionaries(st.text(max_size=4), arrays(scalar_dtypes(), array_shapes(min_side=0)), max_size=3)


def as_bytes(*some):
    return np.frombuffer(b"".join(block for bundle in some for block in bundles.encode(bundle)), np.uint8).copy()


def described(bundle):
    return {name: (array.dtype, array.shape, array.tobytes()) for name, array in bundle.items()}


@given(st.lists(ANY_BUNDLE, max_size=3))
def test_bundles_end_to_end_come_back(some):
    found = bundles.decode_all(as_bytes(*some))
    assert list(map(described, found)) == list(map(described, some))
    assert all(array.flags.aligned and array.flags.writeable for bundle in found for array in bundle.values())


def test_only_what_shrinks_is_compressed(tmp_path):
    space = FolderSpace(Location.of(tmp_path))
    noise = np.random.default_rng(0).random((50_000, 2))
    bundle = {"weight": np.ones(50_000), "noise": noise, "numbers": np.arange(150_000).reshape(-1, 3)}
    space.put("a", **bundle)
    assert described(space.get("a")) == described(bundle) and np.array_equal(space.array("a", "noise"), noise)
    assert noise.tobytes() in (tmp_path / "a").read_bytes() and (tmp_path / "a").stat().st_size < 1.1 * noise.nbytes


def test_no_damage_goes_unnoticed(tmp_path):
    space = FolderSpace(Location.of(tmp_path))
    parts = by_reader([space.put_parts("a", {0: {"x": np.arange(4.0), "y": np.arange(2)}})], 1)[0]
    whole = (tmp_path / "a").read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(len(whole))]
    for damaged in [whole[:at] for at in range(len(whole))] + flipped:
        (tmp_path / "a").write_bytes(damaged)
        for read in (lambda: space.get("a"), lambda: space.read(parts)):
            with pytest.raises(DamagedStoreError, match="a fails its checksum"):
                read()


@pytest.mark.parametrize(
    ("writers", "readers", "hot"), [(40, 30, False), (300, 25, False), (40, 30, True), (1, 9, False)]
)
def test_an_exchange_keeps_each_readers_order_in_few_reads(writers, readers, hot, tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "_MERGED_BYTES", 50_000)
    space = FolderSpace(Location.of(tmp_path))
    rng = np.random.default_rng(writers)
    labels = rng.integers(0, readers, (writers, 60)) * (rng.random((writers, 60)) < (0.5 if hot else 1))
    rows = np.arange(labels.size).reshape(labels.shape)
    sent = [
        space.put_parts(f"sent/{i}", {int(r): {"rows": rows[i, labels[i] == r]} for r in np.unique(labels[i])})
        for i in range(writers)
    ]
    reads, read = [], Location.read_array
    monkeypatch.setattr(Location, "read_array", lambda *arguments: reads.append(1) or read(*arguments))
    for reader, parts in enumerate(exchange.deliver(JobContext(Runner(n_jobs=2), space), "sent", sent, readers)):
        expected = rows[labels == reader]
        assert np.array_equal(space.collect(parts)["rows"], expected)
        assert sum(part.rows for part in parts) == len(expected)
    assert len(reads) <= 5 * (writers + readers)
