"""Tell an outage, which may pass, from a fault of the job itself."""

import re

# By name, as Python, Dask, botocore and aiohttp each have classes of their own, and some may not be installed.
_PASSING = re.compile(r"Connect|Timeout|CommClosed|ClosedClient|Cancelled|LostLock")


def is_outage(error: BaseException | None) -> bool:
    """Tell whether an error, or what caused it, is the loss of a connection or of a lock."""
    while error is not None:
        if any(_PASSING.search(kind.__name__) for kind in type(error).__mro__):
            return True
        error = error.__cause__
    return False
