"""How a user names the lines of a fit. Nothing here needs Shapely, which a fit without lines may lack."""

import os
from dataclasses import dataclass

from dtl_dist.option import Option


@dataclass(frozen=True)
class GivenLines:
    """The breaklines and the water of a fit, each as a path or as Shapely's geometries."""

    breaklines: object = None
    breaklines_layer: str | None = None
    water: object = None
    water_layer: str | None = None
    heights: str | None = None  # "vertices", "none" or a column
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.heights is not None:
            Option(str, "").check("line_heights", self.heights)
        if self.tolerance is not None:
            Option(float, "", "non-negative").check("line_tolerance", self.tolerance)

    @property
    def has_shapes(self) -> bool:
        return self.breaklines is not None or self.water is not None

    @property
    def paths(self) -> list[str | None]:
        return [
            os.fspath(each) if isinstance(each, str | os.PathLike) else None for each in (self.breaklines, self.water)
        ]
