"""The coefficient table, and the rows that the user gave their labels."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import AfterValidator, ValidationInfo

from stormgrid.config.section import Section
from stormgrid.config.types import OR_FRAME, TableRowRef, Text, locate
from stormgrid.landuse.stored_rows import StoredRows
from stormgrid.loads.coefficients import Coefficients, built_in_name, load_coefficients
from stormgrid.loads.crosswalk import missing_codes
from stormgrid.loads.legends import legend_key
from stormgrid.stages.base import Stage
from stormgrid.stages.plan import Plan


def _name_or_file(given: str, info: ValidationInfo) -> str:
    return built_in_name(given) or locate(given, info)


TableName = Annotated[Text, AfterValidator(_name_or_file), *OR_FRAME]


class CoefficientsConfig(Section):
    in_table = "loads"

    coefficients: TableName
    """The coefficient table: "nsqd", "nlcd", "santa-monica", "nurp", or a CSV, TSV or xlsx file."""


class ClassesConfig(Section):
    in_table = "land_use"

    classes: dict[str, TableRowRef] = {}
    """The row of the coefficient table for each label that needs one, such as `"R-1" =
    "residential"` or `5 = 41`."""
    legend: Annotated[Text, AfterValidator(legend_key)] | None = None
    """The legend that the codes follow, such as "nlcd" or "corine", if the file does not tell."""


@dataclass(frozen=True)
class CoefficientsStage(Stage):
    """Reads the coefficient table. It is first, as the table says which codes mean "no data"."""

    sections = (CoefficientsConfig,)
    provides = (Coefficients,)

    config: CoefficientsConfig
    table: Coefficients

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if not plan.has_section(CoefficientsConfig):  # training needs no table
            return None
        config = plan.section(CoefficientsConfig)
        return cls(config, plan.provide(load_coefficients(config.coefficients)))

    def describe(self, plan: Plan) -> dict[str, Any]:
        about = {"table": self.table.name, "sources": list(self.table.sources)}
        return {"coefficients": about, "pollutants": list(self.table.pollutants)}


def nodata_codes_of_table(plan: Plan, stored: StoredRows | None = None) -> tuple[int, ...]:
    table = plan.get(Coefficients)
    return missing_codes(table, plan.section(ClassesConfig).classes, stored) if table else ()
