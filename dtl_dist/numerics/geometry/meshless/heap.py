"""Keep the least of many keys, in a heap whose first entry is the greatest. Ties go by number."""

from dtl_dist.numerics.jit.compiled import Pointer, helper, inlined


@inlined
def _is_after(key: float, number: int, other_key: float, other_number: int) -> bool:
    return key > other_key or (key == other_key and number > other_number)


@helper
def offer(keys: Pointer, numbers: Pointer, size: int, key: float, number: int) -> None:
    """Put an entry in place of the greatest, if it is less. A heap starts full of infinite keys."""
    if not _is_after(keys[0], numbers[0], key, number):
        return
    slot = 0
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        if child + 1 < size and _is_after(keys[child + 1], numbers[child + 1], keys[child], numbers[child]):
            child += 1
        if not _is_after(keys[child], numbers[child], key, number):
            break
        keys[slot] = keys[child]
        numbers[slot] = numbers[child]
        slot = child
    keys[slot] = key
    numbers[slot] = number
