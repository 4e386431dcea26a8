"""Which lines a job has: those that are given, those of a mesh that is used again, and the input's own contours."""

from dataclasses import replace
from functools import partial

import numpy as np

from dtl_dist.errors import InputError, warn
from dtl_dist.io.reading.vectors.breaklines import ReadLines, read_lines
from dtl_dist.io.reading.vectors.given import GivenLines
from dtl_dist.model.header import Header, LineFacts, LineFiles
from dtl_dist.numerics.geometry.lines.given import DRY, Breaklines
from dtl_dist.stages.intake.lines.adding import LineJob, add_lines
from dtl_dist.stages.intake.lines.level_lines import LevelLines, level_lines
from dtl_dist.stages.intake.lines.reach import surroundings
from dtl_dist.stages.intake.lines.vertices import Lines
from dtl_dist.stages.intake.survey import Survey
from dtl_dist.store.location import Location
from dtl_dist.store.model import StoredTiles


def _files_of(given: GivenLines) -> LineFiles:
    """A mesh alone has no target, so the fit on it must read the lines' columns itself."""
    breaklines, water = (None if each is None else Location.of(each).url for each in given.paths)
    return LineFiles(breaklines, given.breaklines_layer, water, given.water_layer, given.heights, given.tolerance)


def _read_again(files: LineFiles, given: GivenLines) -> GivenLines:
    """The lines of a mesh stage, if their files are still there."""
    for path in filter(None, (files.breaklines, files.water)):
        if not Location(path).exists():
            message = f"{path}, which the mesh was made with, is gone: heights in its columns are not used"
            warn(message)
            return given
    if given.breaklines is None:
        given = replace(given, breaklines=files.breaklines, breaklines_layer=files.breaklines_layer)
    if given.water is None:
        given = replace(given, water=files.water, water_layer=files.water_layer)
    tolerance = files.tolerance if given.tolerance is None else given.tolerance
    return replace(given, heights=given.heights or files.heights, tolerance=tolerance)


def _stored(job: LineJob, mesh: StoredTiles, header: Header, facts: LineFacts, given: GivenLines) -> list[ReadLines]:
    """A mesh's breaklines, and its water. Of a kind that is given again it brings none."""
    table = Breaklines.of_table(mesh.read("line_segments", 0))
    is_water = table.lines >= (table.numbers if facts.first_water is None else facts.first_water)
    kinds = [table.take(~is_water & (given.breaklines is None)), table.take(is_water & (given.water is None))]
    if given.heights not in (None, "none", "vertices") and not given.has_shapes:
        raise InputError("--line-heights names a column, and a mesh keeps none: give --breaklines or --water again")
    if given.heights == "none":  # among breaklines, only its height makes a polygon a lake
        kinds = [replace(kinds[0], waters=np.full(len(kinds[0].ends), DRY)), kinds[1]]
        kinds = [each.without_heights() for each in kinds]
    targets = [facts.target] if facts.target else header.fit.targets
    if any(each.has_heights.any() for each in kinds) and targets not in ([], job.source.targets):
        raise InputError(
            f"the mesh has breaklines with heights of {targets[0]!r}; for another target, "
            "give --breaklines or --water again, with its values, or --line-heights none"
        )
    is_trusted = bool(targets) or given.heights is not None
    tolerance = facts.tolerance if given.tolerance is None and targets == job.source.targets else given.tolerance
    return [ReadLines(each, np.flatnonzero(each.levels == 0), is_trusted, tolerance, 0) for each in kinds]


def _read(job: LineJob, given: GivenLines, mesh: StoredTiles | None) -> ReadLines:
    read = read_lines(given, job.source, partial(surroundings, job.survey))
    header = None if mesh is None else Header.of(mesh.header)
    if mesh is None or header is None or header.breaklines is None:
        return read
    dry, wet = _stored(job, mesh, header, header.breaklines, given)
    some = [dry, read, wet]
    firsts = np.cumsum([0, *(each.lines.numbers for each in some)]).tolist()
    return ReadLines(
        Breaklines.joined([each.lines for each in some]),
        np.concatenate([first + each.zeros for first, each in zip(firsts, some, strict=False)]),
        all(each.is_trusted for each in some if len(each.lines.ends)),
        given.tolerance if given.has_shapes else dry.tolerance,
        firsts[1] + read.first_water,
        read.far,
    )


def _contours_of_input(job: LineJob, mesh: Header | None) -> LevelLines | None:
    """Plain interpolation keeps to the rows that it was given."""
    source, survey = job.source, job.survey
    is_wanted = job.settings.needs_stencil or (mesh is not None and mesh.contour_rows is not None)
    if not (is_wanted and survey.has_lines and sorted(source.features) == ["x", "y"]) or survey.target_range is None:
        return None
    level = level_lines(job.reader, source)
    return level if level and job.contours_among(level.lines, level.rows) else None


def with_lines(job: LineJob, given: GivenLines, mesh: StoredTiles | None) -> tuple[Survey, Lines | None]:
    """Add a job's lines to its survey. A mesh that is used again brings its own."""
    source = job.source
    header = None if mesh is None else Header.of(mesh.header)
    facts = None if header is None else header.breaklines
    if facts is not None and facts.files is not None:
        given = _read_again(facts.files, given)
    read = _read(job, given, mesh)
    has_heights = bool(read.lines.has_heights.any())
    if has_heights and len(source.targets) > 1:
        raise InputError(
            f"breaklines with heights are for one target, and this fit has {len(source.targets)}; "
            "--line-heights none drapes them on each"
        )
    level = _contours_of_input(job, header)
    survey, lines = add_lines(job, read, level)
    if lines is None:
        return survey, None
    facts = replace(
        lines.facts,
        target=source.targets[0] if has_heights and source.targets else None,
        first_water=read.first_water,
        files=None if source.targets else _files_of(given),
    )
    return survey, replace(lines, facts=facts)
