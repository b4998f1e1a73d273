"""What scenarios and other tables share: totals per watershed of a run that might have been."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from stormgrid.engine.console import text_table
from stormgrid.loads.layers import VARIABLES
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import LoadSums, sum_mapped
from stormgrid.loads.totals import Totals, layer_columns
from stormgrid.loads.units import load_column, load_unit
from stormgrid.report.intervals import Record, with_interval
from stormgrid.report.page import Page, shown_pollutant
from stormgrid.report.units import Unit
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Lines
from stormgrid.stages.loads.loads import site_of, table_labels
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk
from stormgrid.treatment.scenarios import Scenario
from stormgrid.zonal.sums import ZonalSums

BEFORE = "before_scenario."  # then the name of an array that the applied scenario replaced
_TOTALLED = {name: total for name in ("runoff", "load") if (total := VARIABLES[name].total)}


def before_scenario(chunk: Chunk) -> Chunk:
    """The chunk with the classes and layers that it had before any scenario was applied."""
    kept = {n.removeprefix(BEFORE): v for n, v in chunk.arrays.items() if n.startswith(BEFORE)}
    others = {n: v for n, v in chunk.arrays.items() if not n.startswith(BEFORE)}
    return replace(chunk, arrays=others | kept)


def under_scenario(
    scenario: Scenario, model: LoadModel, chunk: Chunk, kept: Collection[str] = ()
) -> Iterator[Chunk]:
    """Apply a scenario to a chunk as it was before any. Each piece is one patch of its ground.

    The arrays that are `kept` stay as the chunk has them.
    """
    before = before_scenario(chunk).arrays
    site, others = site_of(model, before), {name: chunk.arrays[name] for name in kept}
    for patch, stats in scenario.split(model, chunk.stats):
        arrays = {name: patch.take(own) if patch else own for name, own in others.items()}
        yield replace(
            chunk, arrays=scenario.apply(model, patch, before, site) | arrays, stats=stats
        )


def sum_variant(pieces: Iterable[Chunk]) -> ZonalSums:
    """Sum runoff and loads by zone alone, since no table shows classes."""
    parts = []
    for piece in pieces:
        layers = {name: piece.arrays[name] for name in _TOTALLED}
        sums = sum_mapped(piece.stats, np.zeros(layers["runoff"].shape, np.uint8), 1, layers)
        parts.append(sums.at(sums.of_class == 0))
    return ZonalSums.merged(parts)


def variant_bytes(plan: Plan, n_pollutants: int) -> int:
    """The most that one variant's sums take on a worker, with their copies."""
    return 3 * 8 * (n_pollutants + 4) * (plan[Domain].most_zones_in_a_chunk + 1)


def variant_totals(sums: ZonalSums, n_zones: int, pollutants: Sequence[str]) -> pd.DataFrame:
    """A variant's totals: a row per zone, and a last one for them all."""
    sums = sums.or_empty({"runoff": (), "load": (len(pollutants),)})
    return variant_columns(LoadSums.of(sums, n_zones, 1), pollutants)


def variant_columns(sums: LoadSums, pollutants: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(layer_columns(sums, _TOTALLED, pollutants))


def write_variants(run: Run, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Write each zone's rows to a file, and record those of them all. Zones are the index."""
    overall = table.loc[[len(run.plan[Domain].zones.names)]]
    records = overall.astype(object).where(overall.notna(), None).to_dict("records")
    run.record[name.removesuffix(".csv")] = records
    totals = run.plan[Totals]
    about = pd.DataFrame(totals.table[["watershed", "low_coverage"]]).set_axis(totals.zone_numbers)
    rows = about.join(table).assign(**table_labels(run.plan))
    run.folder.write_csv(name, rows)
    return rows


def measure_of(page: Page, pollutant: str) -> tuple[str, Unit]:
    """A pollutant's column and unit. A run with no pollutants is judged by its runoff."""
    if not pollutant:
        return "runoff_m3", page.units.volume
    return load_column(pollutant), page.units.mass(pollutant)


def variant_lines(record: Record, key: str, kind: str, ending: str = "") -> Lines:
    """The terminal's table of the variants that `write_variants` recorded under `key`."""
    pollutant, what = shown_pollutant(record), ending.replace("_", " ")
    column = load_column(pollutant) if pollutant else "runoff_m3"
    rows = [(row[kind], *with_interval(row, column + ending)) for row in record[key]]
    unit = load_unit(pollutant) if pollutant else "m3"
    headings = [kind, f"{pollutant or 'runoff'}{what}, {unit} {record['period']}"]
    if any(interval != "-" for _, _, interval in rows):
        headings.append("90 % interval")
    return "", text_table(headings, [row[: len(headings)] for row in rows], n_left=1)
