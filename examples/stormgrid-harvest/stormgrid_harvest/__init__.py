"""How much of the rain on roofs and paving cisterns could catch."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field

from stormgrid import extend


@extend.derived(
    extend.quantity(
        "rain on impervious ground, per {period}",
        "mm/{period}",
        total=extend.Total("paved_rain_m3", "sum", 0.001),  # 1 mm on 1 m2 is 0.001 m3
    )
)
def paved_rain(
    model: extend.LoadModel, rows: np.ndarray, layers: Mapping[str, np.ndarray]
) -> np.ndarray:
    return (layers["runoff"] + layers["retained"]) * layers["impervious"]


class HarvestConfig(extend.Section):
    in_table = "harvest"

    caught_share: extend.Number = Field(0.3, gt=0, le=1)
    """The share of the rain on roofs and paving that cisterns catch."""


@dataclass(frozen=True)
class HarvestStage(extend.Stage):
    commands = ("run", "history")
    sections = (HarvestConfig,)
    uses = (extend.LayersConfig,)
    awaits = (extend.MainTable,)
    may_write = ("harvest.csv",)

    config: HarvestConfig

    @classmethod
    def plan(cls, plan: extend.Plan) -> Self | None:
        if not plan.has_section(HarvestConfig):
            return None
        if "paved_rain" not in plan.section(extend.LayersConfig).layers:
            raise extend.InputError('[harvest] needs layers = ["paved_rain"] under [output].')
        return cls(plan.section(HarvestConfig))

    def finish(self, run: extend.Run) -> None:
        totals = run.plan[extend.MainTable].table
        table = totals.filter(["watershed", "year"])  # only a history has years
        table = table.assign(harvest_m3=totals["paved_rain_m3"] * self.config.caught_share)
        run.folder.write_csv("harvest.csv", table)
        largest = table.dropna().nlargest(5, "harvest_m3")
        run.record["harvest"] = largest.to_dict("list")

    def report(self, run: extend.Run, page: extend.Page) -> None:
        text = f"Cisterns are taken to catch {self.config.caught_share:.0%} of the rain on paving."
        page.add_section("Where cisterns would catch most", text, run.record["harvest"])

    def summary(self, run: extend.Run) -> Iterable[str]:
        yield f"Cisterns would catch most in: {', '.join(run.record['harvest']['watershed'][:1])}"
