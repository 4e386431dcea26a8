"""What the headers of earlier formats mean by the keys that they lack, and the keys that keep an earlier name."""

from dtl_dist.store.transaction import Record

_STORED_NAMES = {"variogram": "kernel", "usual_linear_variance": "usual_remoteness"}  # as format 2 gave them
_GAPS_FROM = 1.25  # where a header does not say: see ``Gaps.begin``


def _renamed(record: Record, names: dict[str, str]) -> Record:
    def walk(node: object) -> object:
        return {names.get(key, key): walk(value) for key, value in node.items()} if isinstance(node, dict) else node

    return record | {key: walk(record[key]) for key in ("curving", "error_bars") if key in record}


def _with_gaps_from(owner: Record) -> Record:
    return owner | {"curving": {"gaps_from": _GAPS_FROM} | owner["curving"]} if owner.get("curving") else owner


def from_any_format(stored: Record) -> Record:
    """Bring a stored header to the names of today's fields, and fill in those that its format lacks."""
    record = _renamed(stored, {old: new for new, old in _STORED_NAMES.items()})
    record["crs_is_nominal"] = "map_axes" not in record
    record["clocks_in_hours"] = record.get("attributes") is None
    record["surfaces"] = [_with_gaps_from(surface) for surface in record.get("surfaces", [])]
    if drift := record.get("drift"):  # format 3 has one span for all the fields
        fields = [each | {"span": each.get("span") or drift["span"]} for each in drift["fields"]]
        record["drift"] = drift | {"fields": fields}
    return _with_gaps_from(record)


def for_any_release(record: Record) -> Record:
    """Undo ``from_any_format``, so that a model which is saved again means the same in every release."""
    absent = {"crs_is_nominal", "clocks_in_hours"} | ({"map_axes"} if record["crs_is_nominal"] else set())
    return _renamed({key: value for key, value in record.items() if key not in absent}, _STORED_NAMES)
