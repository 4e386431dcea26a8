"""What the header of any model takes from its input and its settings."""

from __future__ import annotations

from collections.abc import Sequence

from dtl_dist.errors import InputError, warn
from dtl_dist.io.source import Source
from dtl_dist.model.header import Classes, Fit, Header
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.settings import Settings
from dtl_dist.stages.intake.survey import Survey
from dtl_dist.store.transaction import Record
from dtl_dist.version import __version__


def header_of(source: Source, settings: Settings, survey: Survey) -> Header:
    """Make the header of a mesh alone, without what its stages find."""
    return Header(
        kind="mesh",
        parameters=settings.record(),
        features=source.features,
        named=source.named,
        crs=source.crs,
        input_crs=source.input_crs,
        operations=source.operations,
        units={name: meaning.unit for name, meaning in source.meanings.items() if meaning.unit},
        attributes={name: dict(meaning.attributes) for name, meaning in source.meanings.items() if meaning.attributes},
        map_axes=None if source.axes is None else (source.axes.east, source.axes.north),
        rows=survey.rows,
        skipped_rows=survey.findings.tally.skipped,
    )


def fit_of(source: Source, survey: Survey) -> Fit:
    """Say what is to be fitted."""
    if survey.classes is None:
        return Fit(source.targets, source.vector, len(source.targets))
    if len(survey.classes) < 2:
        raise InputError(f"y holds only one class, {survey.classes.tolist()[0]!r}; a classifier needs two or more")
    fields = 1 if len(survey.classes) == 2 else len(survey.classes)
    return Fit(source.targets, source.vector, fields, Classes.of(survey.classes))


def identity_of(source: Source, settings: Settings, survey: Survey, lines: Sequence[str] = ()) -> Record:
    """Return what a resumed run must share with the interrupted one. The survey's digest covers these ``lines``."""
    own = {"features": source.features, "targets": source.targets, "version": __version__}
    return source.identity() | settings.record() | own | {source.name_of_data(*lines): survey.digest}


def limits_of(settings: Settings, target_range: Array | None) -> list[tuple[float | None, float | None]] | None:
    """Return the limits that ``value_range`` sets on each field, or None if there are none."""
    asked = settings.value_range
    if asked is None or target_range is None:
        return None
    least, most = target_range
    if isinstance(asked, list):
        low, high = asked
        if (low is not None and least.min() < low) or (high is not None and most.max() > high):
            message = f"the readings run from {least.min():g} to {most.max():g}, and value_range cuts the surface short"
            warn(message)
        limits = [(low, high)] * len(least)
    elif settings.lam == "auto":
        # A drift is there to lead beyond the readings, as from mild valleys to freezing peaks. Rain stops at 0 still.
        floors, ceilings = (least == 0, most == 0) if settings.covariates else (least >= 0, most <= 0)
        limits = [(0.0 if a else None, 0.0 if b else None) for a, b in zip(floors, ceilings, strict=True)]
    else:
        return None
    return limits if any(each != (None, None) for each in limits) else None


def warn_of_repeats(count: int, policy: str | None) -> None:
    """Warn of rows that share a site. A mesh alone has no ``policy`` for their values."""
    if count:
        suffix = f" (duplicates={policy!r})" if policy else ""
        message = f"{count:,} rows repeat the site of another; each site is one vertex{suffix}"
        warn(message)
