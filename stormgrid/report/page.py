"""A report that stages add their sections to, and how it writes a figure in its units."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.report.intervals import load_precision, precision
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import figure, percent, rounded, spaced, span
from stormgrid.report.render import fill_template
from stormgrid.report.units import DisplayUnits, Unit

Show = Callable[[float | None], str]
SHOWN_POLLUTANT = "shown_pollutant"  # in run.json
_BLANKS = {"", "-", "no data"}


class PageTable(NamedTuple):
    headings: list[str]
    rows: list[tuple[str, ...]]

    @classmethod
    def of(cls, columns: Mapping[str, Sequence[str]]) -> "PageTable":
        """Make a table from its columns, leaving out any that says nothing."""
        kept = {name: texts for name, texts in columns.items() if set(texts) - _BLANKS}
        return cls(list(kept), list(zip(*kept.values(), strict=True)))


def scaled(value: float | None, unit: Unit) -> float | None:
    return None if value is None or pd.isna(value) else value * unit.factor


def amount(value: float | None, unit: Unit, show: Show = rounded) -> str:
    """Write a figure with its unit, for prose."""
    own = scaled(value, unit)
    return "an unknown amount" if own is None else f"{show(own)} {unit.label}"


def money(cost: float | None, currency: str) -> str:
    """Write a sum to three figures, after the sign of its currency."""
    if cost is None or pd.isna(cost):
        return "-"
    cost = float(f"{cost:.3g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if cost >= size:
            return f"{currency}{cost / size:,.4g} {word}"
    return f"{currency}{cost:.2f}" if 0 < cost < 10 else f"{currency}{cost:,.0f}"


def share(fraction: float | None) -> str:
    """Write a share as a percentage, so that a small one is not shown as none."""
    if fraction is None or pd.isna(fraction) or fraction == 0:
        return percent(fraction)
    if abs(fraction) < 0.0005:
        return "under 0.1%"
    return percent(fraction, 1 if abs(fraction) < 0.0995 else 0)


def estimate(row: Mapping[str, Any], column: str, unit: Unit) -> tuple[str, str]:
    """A column's figure and its range, which is "-" if it has none."""
    value, low, high = (scaled(row.get(column + end), unit) for end in ("", "_low", "_high"))
    show = precision(low, high)
    show = rounded if show is figure else show
    return show(value), span(low, high, show)


def shown_pollutant(record: Mapping[str, Any]) -> str:
    """The pollutant that the page opens on and the summary ranks by, or "" if there is none."""
    return str(record.get(SHOWN_POLLUTANT, ""))


class Slot(Enum):
    """A place on the page, from the top down. Within one, parts keep the order of their stages."""

    NOTICE = auto()  # above the first screen's answers
    ADVICE = auto()  # sentences that end the answer to "What first"
    DECISION = auto()  # under the map
    ALTERNATIVES = auto()  # between that and the table of watersheds
    RESULTS = auto()
    ASSUMPTIONS = auto()
    CHECKS = auto()
    METHOD = auto()  # sentences of the closing paragraph


@dataclass
class Page:
    """A report that is being made. Whatever text a stage adds is escaped."""

    record: Mapping[str, Any]
    view: MapView
    pictures: Mapping[str, np.ndarray]  # the thumbnails that the chunks returned
    are_cells: bool
    parts: dict[str, list[Markup]] = field(default_factory=lambda: defaultdict(list))  # by slot
    scripts: list[Markup] = field(default_factory=list)  # they run after those of the map
    # By pollutant, in place of the first screen's own: what to do first, and where.
    advice: dict[str, Markup] = field(default_factory=dict)
    first_places: dict[str, Markup] = field(default_factory=dict)

    def add_section(
        self,
        heading: str,
        text: str = "",
        table: pd.DataFrame | Mapping[str, Sequence[Any]] | None = None,
        slot: Slot = Slot.RESULTS,
        anchor: str | None = None,
    ) -> None:
        """Add a heading, a paragraph and a table. `anchor` becomes the table's id."""
        columns = {} if table is None else {str(k): list(map(_cell, v)) for k, v in table.items()}
        rows = list(zip(*columns.values(), strict=True))
        shown = PageTable(list(columns), rows) if rows else None
        self.add(slot, "section.html", heading=heading, text=text, table=shown, anchor=anchor)

    def add_sentence(self, slot: Slot, text: str) -> None:
        self.parts[slot.name].append(Markup.escape(text))

    def add(self, slot: Slot, template: str, **values: Any) -> None:
        self.parts[slot.name].append(self.fill(template, **values))

    def fill(self, template: str, **values: Any) -> Markup:
        """Fill a template of stormgrid's, named from the folder `stages` or `report/templates`."""
        shared = {"record": self.record, "view": self.view, "units": self.units}
        return fill_template(template, page=self, place=self.place, **shared, **values)

    @property
    def units(self) -> DisplayUnits:
        return self.view.units

    @property
    def choices(self) -> list[str]:
        """The pollutants that a reader can choose, or just "" if there are none."""
        return self.view.choices or [""]

    @property
    def place(self) -> str:
        """What the page calls one of its zones."""
        return "map square" if self.are_cells else "watershed"

    @property
    def area_is_drawn(self) -> bool:
        """Whether the user drew the area. A bare rectangle's empty corners are no gap."""
        return not self.are_cells or self.record["settings"]["area"]["bbox"] is not None

    def load_heading(self, pollutant: str) -> str:
        return f"{pollutant}, {self.units.mass(pollutant).label}"

    def load_precision(self, pollutant: str) -> Show:
        return load_precision(self.record, pollutant)

    def area(self, hectares: float | None) -> str:
        return amount(hectares, self.units.area._replace(label=self.units.areas))


def runoff_mm(volume_m3: Any, area_ha: Any) -> Any:
    """The depth of a volume of runoff: 1 mm on 1 ha is 10 m³."""
    return volume_m3 / area_ha / 10


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "no data"
    return figure(float(value)) if isinstance(value, float | np.floating) else str(value)


def source_names(crosswalk: Crosswalk) -> list[str]:
    """Name each class as a source of load. Classes that share a row of the table share its name."""
    named = zip(class_names(crosswalk), crosswalk.rows, crosswalk.row_names, strict=True)
    return [spaced(name) if crosswalk.rows.count(row) > 1 else own for own, row, name in named]


def class_names(crosswalk: Crosswalk) -> list[str]:
    """Name each class for a page: a numbered one by its row, with its number if that is shared."""
    rows = crosswalk.row_names
    names = []
    for label, row in zip(crosswalk.legend.labels, rows, strict=True):
        if isinstance(label, str):
            names.append(label)
        elif rows.count(row) > 1:
            names.append(f"{spaced(row)} ({label})")
        else:
            names.append(spaced(row))
    return names
