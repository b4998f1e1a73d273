"""The page that `impervious` writes."""

from dataclasses import dataclass
from typing import Any

from stormgrid.loads.totals import LOW_COVERAGE
from stormgrid.report.numbers import percent, rounded
from stormgrid.report.page import Page
from stormgrid.report.pictures import paletted, photograph
from stormgrid.report.watershed_table import (
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import MainTable
from stormgrid.stages.outputs.report import ReportStage
from stormgrid.stages.plan import Run

_LEGEND = [("#e6eed8", "pervious: rain soaks in"), ("#882255", "impervious: roofs and paving")]


@dataclass(frozen=True)
class ImperviousReportStage(ReportStage):
    needs = (Domain, Mosaic, MainTable)
    template, default_title = "impervious/impervious.html", "Impervious surface"

    def opening(self, run: Run, page: Page) -> dict[str, Any]:
        totals, zones = run.plan[MainTable].table, run.plan[Domain].zones
        record, view, units, pictures = page.record, page.view, page.units, page.pictures
        factor, unit = units.area
        view.add(
            "Surface", "Surface", _LEGEND, paletted(pictures["impervious"], [c for c, _ in _LEGEND])
        )
        view.add("Imagery", "Imagery", [], photograph(list(pictures["rgb"])))
        view.add_confidence(pictures["confidence"])
        shown = most_telling(totals, totals["impervious"], 1)
        view.add_outlines(view.drawn(zones, shown.index)[:])
        paved = totals["impervious_ha"].reset_index(drop=True)
        leaders = paved[paved > 0].nlargest(5).index.tolist() if len(totals) > 1 else []
        view.add_names(view.drawn(zones, totals.index), totals["watershed"].tolist(), {"": leaders})
        view.ranks_title = "Most impervious surface"

        def area(hectares: float | None) -> str:
            return f"{rounded(hectares and hectares * factor)} {units.areas}"

        most = None
        if leaders:
            row = totals.iloc[leaders[0]]
            most = {
                "name": row["watershed"],
                "area": area(row["impervious_ha"]),
                "share": row["impervious"],
            }
        columns = [
            text_column("Watershed", shown["watershed"]),
            number_column(f"Area, {unit}", shown["area_ha"] * factor),
            coverage_column(
                "Mapped", shown.assign(low_coverage=~(shown["coverage"] > LOW_COVERAGE))
            ),
            number_column("Impervious", shown["impervious"], percent),
            number_column(f"Impervious, {unit}", shown["impervious_ha"] * factor),
        ]
        table = WatershedTable(columns, {"": []}, [], "", len(totals) - len(shown))
        return {
            "table": table,
            "mapped_area": area(record["mapped_ha"]),
            "impervious_area": area(record.get("impervious_ha")),
            "most": most,
        }
