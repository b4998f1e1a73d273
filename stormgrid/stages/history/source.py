"""What a source of yearly land use hands on.

Its stage provides `Years`, a `Domain` and `SourceClasses`. Its steps give the arrays named here,
each (year, y, x) with a plane for every one of `Years.years`, the missing ones too. A source that
estimates imperviousness also provides an `Estimate`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from stormgrid.grid.windows import Window

YEARLY_CLASSES = "yearly_classes"  # uint16 positions in the source's legend; its length is a gap
YEARLY_IMPERVIOUS = "yearly_impervious"  # float32 shares; optional
IS_INFERRED = "is_inferred"  # bool: the year had no clear view of the pixel; optional


@dataclass(frozen=True)
class Years:
    years: tuple[int, ...]  # in order
    missing: tuple[int, ...] = ()  # those of them with no data at all, whose totals are blank
    # What a chunk depends on besides its steps' fields, given its window with the halo.
    key_under: Callable[[Window], str | None] = field(default=lambda _: None, compare=False)

    @property
    def with_data(self) -> tuple[int, ...]:
        return tuple(year for year in self.years if year not in self.missing)
