"""How far a stage has come: shown as a bar, unless the process has chosen another display."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Advance = Callable[[int], object]  # takes how many more units are done
Display = Callable[[str, int], AbstractContextManager[Advance]]  # takes a stage's label and its total


@contextmanager
def _bar(label: str, total: int) -> Iterator[Advance]:
    from tqdm import tqdm

    layout = "{desc:<22} {n_fmt:>5}/{total_fmt:<5} {bar:20} {elapsed}"
    pace = 0.1 if sys.stderr.isatty() else 30
    with tqdm(desc=label, total=total, bar_format=layout, mininterval=pace, maxinterval=60, delay=1e-9) as bar:
        yield bar.update
        bar.total = bar.n  # a fit that stops early is complete too
        bar.last_print_t = time.time()


_display: Display = _bar


def show_progress_by(display: Display) -> None:
    """Replace the bars for the rest of this process."""
    global _display
    _display = display


def progress(label: str | None, total: int) -> AbstractContextManager[Advance]:
    """Give a function that advances a stage's display, which is shown when the log level is INFO."""
    if label is None or not logging.getLogger("dtl_dist").isEnabledFor(logging.INFO):
        return nullcontext(lambda _done: None)
    return _display(label, total)
