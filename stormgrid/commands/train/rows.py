"""Which labels share a row, for a command that needs no coefficient table."""

from stormgrid.accuracy.rows import Row
from stormgrid.landuse.model import Model
from stormgrid.landuse.stored_rows import StoredRow
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.join import NO_CLUES, Join
from stormgrid.loads.shared_rows import remembered_rows, table_row
from stormgrid.stages.base import Plan
from stormgrid.stages.land_use.coefficients import ClassesConfig
from stormgrid.stages.land_use.sources import SourceClasses


def rows_of_labels(model: Model, plan: Plan) -> list[Row | None]:
    """As a run would join them, except that a label without a row is no mistake here."""
    labels, table = model.legend.labels, plan.get(Coefficients)
    if table is None:
        as_themselves = {
            label: StoredRow(label, "") if isinstance(label, str) else StoredRow("", str(label))
            for label in labels
        }
        return remembered_rows(as_themselves | model.rows, labels)
    config, source = plan.section(ClassesConfig), plan.get(SourceClasses)
    names, clues = (source.names, source.clues) if source else (None, NO_CLUES)
    join = Join.of(model.legend, table, config.classes, names, clues=clues, stated=config.legend)
    return [
        table_row(table, match[0]) if (match := join.match(label)) else None for label in labels
    ]
