"""[priorities]: what to treat first, with which practice, and at what cost."""

from dataclasses import dataclass
from typing import Any, Self

from stormgrid.config.section import Section
from stormgrid.config.types import Fraction, PathOrFrame
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.report.page import Page, Slot
from stormgrid.stages.base import Lines, Stage
from stormgrid.stages.loads.totals import LeadingPollutant
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.treatment.plan_page import HOW_TO_GET_A_PLAN, add_plan, plan_lines
from stormgrid.treatment.left_out import LeftOut
from stormgrid.treatment.plan import PlanRequest, TreatmentPlan, make_plan

PRIORITIES, COST_CURVE = "priorities.csv", "cost_curve.csv"
_ROWS_IN_RECORD = 5


class PrioritiesConfig(Section):
    in_table = "priorities"
    about_table = "The least-cost plan of what to treat. Give either `budget` or `target`."

    pollutant: str | None = None
    """The pollutant to plan for. By default it is TSS, or else the table's first."""
    budget: Any = None  # `Goal` reads these two, as numbers or as text with units
    """The plan removes the most that it can for this sum. Text such as "$40,000" is read too."""
    target: Any = None
    """The plan spends the least that it can to remove this much: "20%", a number of kilograms, or
    "300 lb"."""
    practices: PathOrFrame | None = None
    """Your own table of costs and removal rates, in place of the built-in practices."""
    treatable_share: Fraction = 1.0
    """The most of any one land use in a watershed that may be treated."""

    def request(self, pollutants: tuple[str, ...]) -> PlanRequest:
        return PlanRequest.of(
            pollutants,
            self.pollutant,
            budget=self.budget,
            target=self.target,
            practices=self.practices,
            treatable_share=self.treatable_share,
        )


@dataclass(frozen=True)
class PrioritiesStage(Stage):
    sections = (PrioritiesConfig,)
    needs = (LoadModel, Totals, LeftOut)
    provides = (TreatmentPlan, LeadingPollutant)
    may_write = (PRIORITIES, COST_CURVE)

    config: PrioritiesConfig
    request: PlanRequest

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if not plan.has_section(PrioritiesConfig):
            return None
        config = plan.section(PrioritiesConfig)
        request = config.request(tuple(plan[LoadModel].pollutants))
        plan.provide(LeadingPollutant(request.pollutant))
        return cls(config, request)

    def run(self, run: Run) -> None:
        totals = run.plan[Totals]
        chosen = run.plan.provide(make_plan(self.request, totals, run.plan[LeftOut]))
        leading = chosen.by_watershed.head(_ROWS_IN_RECORD).astype(object)
        run.record["priorities"] = chosen.summary | {
            "leading_watersheds": leading.where(leading.notna(), None).to_dict("records")
        }
        removed = f"{load_column(self.request.pollutant)}_removed"
        curve = chosen.curve.rename(columns={"removed_kg": removed})
        run.folder.write_csv(PRIORITIES, chosen.rows)
        run.folder.write_csv(COST_CURVE, curve.assign(**totals.labels))

    def report(self, run: Run, page: Page) -> None:
        add_plan(page, run.plan[TreatmentPlan])

    @classmethod
    def report_idle(cls, page: Page) -> None:
        page.parts[Slot.ADVICE.name].append(HOW_TO_GET_A_PLAN)

    def summary(self, run: Run) -> Lines:
        return plan_lines(run.record)
