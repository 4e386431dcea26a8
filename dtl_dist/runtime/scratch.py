"""Where a model without a store is kept when it is built on a cluster."""

import shutil
import tempfile
import weakref

import dask.config

from dtl_dist.runtime import preflight
from dtl_dist.runtime.runner import Runner
from dtl_dist.store.location import Location
from dtl_dist.store.workspace import FolderSpace


def scratch_root() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def scratch_space(runner: Runner) -> FolderSpace:
    """Make a folder that the workers share, and that lives as long as the model in it."""
    space = FolderSpace(Location.of(tempfile.mkdtemp(prefix="dtl-", dir=scratch_root())))
    weakref.finalize(space, shutil.rmtree, space.folder.url, ignore_errors=True)
    preflight.check_shared(runner, space.folder, f"the scratch folder {scratch_root()} (pass store=...)")
    return space
