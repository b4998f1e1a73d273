"""What scenarios and other tables share: totals per watershed of a run that might have been."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stormgrid.engine.checkpoints import Arrays
from stormgrid.loads.layers import VARIABLES
from stormgrid.loads.sums import LoadSums, sum_mapped
from stormgrid.loads.totals import Totals, layer_columns
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Plan, Run
from stormgrid.stages.loads.loads import table_labels
from stormgrid.zonal.sums import ZonalStats, ZonalSums

_TOTALLED = {name: total for name in ("runoff", "load") if (total := VARIABLES[name].total)}


def sum_variant(stats: ZonalStats, layers: Arrays) -> ZonalSums:
    """Per zone alone. Classes would multiply the entries, and no table shows them."""
    one_class = np.zeros(layers["runoff"].shape, np.uint8)
    sums = sum_mapped(stats, one_class, 1, {name: layers[name] for name in _TOTALLED})
    return sums.at(sums.of_class == 0)


def variant_bytes(plan: Plan, n_pollutants: int) -> int:
    """The most that one variant's sums take on a worker, with their copies."""
    return 3 * 8 * (n_pollutants + 4) * (plan[Domain].most_zones_in_a_chunk + 1)


def variant_totals(sums: ZonalSums, n_zones: int, pollutants: Sequence[str]) -> pd.DataFrame:
    """A row per zone, and a last one for them all."""
    sums = sums.or_empty({"runoff": (), "load": (len(pollutants),)})
    return variant_columns(LoadSums.of(sums, n_zones, 1), pollutants)


def variant_columns(sums: LoadSums, pollutants: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(layer_columns(sums, _TOTALLED, pollutants))


def write_variants(run: Run, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """The file gets each zone's rows, and the record those of them all. Zones are the index."""
    overall = table.loc[[len(run.plan[Domain].zones.names)]]
    records = overall.astype(object).where(overall.notna(), None).to_dict("records")
    run.record[name.removesuffix(".csv")] = records
    totals = run.plan[Totals]
    about = pd.DataFrame(totals.table[["watershed", "low_coverage"]]).set_axis(totals.zone_numbers)
    rows = about.join(table).assign(**table_labels(run.plan))
    run.folder.write_csv(name, rows)
    return rows
