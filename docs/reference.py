"""Writes the API reference to output/api."""

import inspect
import warnings
from pathlib import Path

import pdoc

import dtl_dist

# pdoc reads dictionaries, which lack the names that are imported on first use, and what a private base gives.
public = {name: getattr(dtl_dist, name) for name in dtl_dist.__all__}
vars(dtl_dist).update(public)
for owner in filter(inspect.isclass, public.values()):
    for base in [base for base in owner.__mro__[1:] if base.__module__.startswith("dtl_dist")]:
        for name, member in vars(base).items():
            if name not in vars(owner) and (name[0] != "_" or name == "__call__"):
                setattr(owner, name, member)

warnings.filterwarnings("ignore", "Error parsing type annotation")  # those that only a type checker imports
pdoc.render.configure(docformat="numpy")
pdoc.pdoc("dtl_dist", output_directory=Path("output/api"))
