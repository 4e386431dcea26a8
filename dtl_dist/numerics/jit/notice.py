"""Tell the user why the first run is slow."""

import os
import sys

from numba.core.event import Event, Listener, register

from dtl_dist.settings import QUIET_VARIABLE


class _CompileNotice(Listener):
    """Says once that the wait is for the compiler. Numba sends no event when the cache has the kernel."""

    said = False

    def on_start(self, event: Event) -> None:
        if self.said or os.environ.get(QUIET_VARIABLE):
            return
        if event.data["dispatcher"].py_func.__module__.startswith("dtl_dist"):
            self.said = True
            print("dtl: compiling kernels for the first time; later runs use the cache", file=sys.stderr)

    def on_end(self, event: Event) -> None:
        pass


def announce_compiling() -> None:
    """Have Numba's first compilation of one of our kernels print a notice."""
    register("numba:compile", _CompileNotice())
