"""What the header of any model takes from its input and its settings."""

from dataclasses import replace

from dtl_dist.errors import warn
from dtl_dist.model.header import Classes, Fit, Header
from dtl_dist.numerics.jit.compiled import Array
from dtl_dist.numerics.learning.spikes import SpikeFacts
from dtl_dist.settings import Settings
from dtl_dist.stages.intake.intake import Intake


def header_of(
    intake: Intake, settings: Settings, sites: int, spikes: list[SpikeFacts], group_feature: int | None
) -> Header:
    """Make the header of a model of so many distinct sites, without what is still to be fitted."""
    source, survey, lines = intake.source, intake.survey, intake.lines
    if repeats := survey.rows - sites:
        suffix = f" (duplicates={settings.duplicates!r})" if intake.fields else ""
        warn(f"{repeats:,} rows repeat the site of another; each site is one vertex{suffix}")
    drift = replace(intake.drift.drift, limits=_limits(settings, intake.drift.target_range)) if intake.drift else None
    fit = Fit(
        targets=source.targets,
        vector=source.vector,
        fields=intake.fields,
        classes=None if survey.classes is None else Classes.of(survey.classes),
        limits=None if drift else _limits(settings, survey.counted_range),
        has_creases=lines is not None and lines.vertices.has_creases,
        has_contours=lines is not None and lines.leeway is not None,
        groups=source.groups if group_feature is None else source.features[group_feature],
        spikes=[each for each in spikes if each.count],
        has_outliers=settings.outliers == "drop",
    )
    return Header(
        kind="mesh" if not intake.fields else "classifier" if settings.classify else "regressor",
        parameters=settings.record(),
        features=source.features,
        named=source.named,
        crs=source.crs,
        input_crs=source.input_crs,
        operations=source.operations,
        units={name: meaning.unit for name, meaning in source.meanings.items() if meaning.unit},
        attributes={name: dict(meaning.attributes) for name, meaning in source.meanings.items() if meaning.attributes},
        map_axes=None if source.axes is None else (source.axes.east, source.axes.north),
        rows=intake.read_rows,
        skipped_rows=survey.findings.tally.skipped,
        repeated_rows=repeats,
        breaklines=lines.facts if lines else None,
        contour_rows=lines.facts.added_vertices if lines and lines.has_input_contours else None,
        drift=drift,
        fit=fit if intake.fields else Fit(),
    )


def _limits(settings: Settings, target_range: Array | None) -> list[tuple[float | None, float | None]] | None:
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


def _about_spikes(header: Header, spikes: SpikeFacts) -> str:
    target = header.fit.targets[spikes.field]
    place = ", ".join(f"{name} = {value:.10g}" for name, value in zip(header.features, spikes.place, strict=True))
    found = (
        f"{spikes.count:,} of {spikes.sites:,} sites ({100 * spikes.count / spikes.sites:.2g}%) "
        f"are spikes in {target!r}. The largest is {abs(spikes.height):.3g} "
        f"{'above' if spikes.height > 0 else 'below'} its neighbours, at {place}"
    )
    if header.fit.has_outliers:
        return f"{found}. They are dropped, and listed in the model's outliers"
    return f'{found}. They have no say in what is learnt, but are fitted; outliers="drop" leaves them out'


def warn_of_what_was_learnt(header: Header, has_given_groups: bool) -> None:
    fit = header.fit
    for spikes in fit.spikes:
        warn(_about_spikes(header, spikes))
    if fit.groups is not None and not has_given_groups:
        apart = fit.held_out and fit.held_out.new_groups_error
        errors = f": {fit.held_out}" if apart else ""
        warn(f"rows that share a value of {fit.groups!r} give each other away, so those were taken for groups{errors}")


def about_scales(intake: Intake, gain: float) -> str:
    named = zip(intake.source.features, intake.survey.scale, strict=True)
    scales = ", ".join(f"{name} {scale:.3g}" for name, scale in named)
    return f'scales were learnt, as they take {gain:.0%} off the error: {scales}. anisotropy="off" undoes that'
