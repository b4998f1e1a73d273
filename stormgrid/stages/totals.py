"""From the chunks' sums to a run's tables and figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.io.names import normalise_name
from stormgrid.io.storage.urls import redact
from stormgrid.io.zarr.schema import noted
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import LOW_COVERAGE, Totals, period_column, summarise
from stormgrid.stages import names
from stormgrid.stages.plan import Plan
from stormgrid.stages.rules import rule_figures
from stormgrid.zonal.sums import Sums


@dataclass(frozen=True)
class Findings:
    totals: Totals
    tables: dict[str, pd.DataFrame]  # by file name
    figures: dict[str, Any]  # for run.json


def gather(plan: Plan, attributes: Mapping[str, Any], chunks: Sequence[ChunkResult]) -> Findings:
    loads, model = plan.loads, plan.loads.model

    def sums(at: int, of: LoadModel = model) -> Sums:
        sizes = len(plan.zones.names), len(of.join.legend), len(of.join.table.pollutants)
        return Sums.of((chunk[f"sums_{at}"] for chunk in chunks), *sizes)

    totals = summarise(plan.zones, sums(0), model.profile.with_map_error(attributes), plan.note)
    labels = period_column(model.period) | noted(plan.note)
    tables = {names.SOURCES: totals.sources, names.LEVELS: model.levels.classes().assign(**labels)}
    figures = {
        "mapped_pixels": sum(int(chunk["mapped_pixels"]) for chunk in chunks),
        **totals.overall,
    }
    cutoffs = [[float(v) if np.isfinite(v) else None for v in row] for row in model.levels.cutoffs]
    figures["level_cutoffs_kg_ha"] = dict(zip(model.join.table.pollutants, cutoffs, strict=True))
    figures |= rule_figures(chunks, plan.rules, plan.reference, model)
    before, variants = _totals(sums(1), model), {}
    if loads.scenarios:
        after = {s.name: _totals(sums(at), model) for at, s in enumerate(loads.scenarios, start=2)}
        variants[names.SCENARIOS] = _scenario_table(before, after)
    if loads.others:
        others = enumerate(loads.others, start=2 + len(loads.scenarios))
        by_table = [
            (model, before),
            *((other, _totals(sums(at, other), other)) for at, other in others),
        ]
        variants[names.TABLES] = _spread_table(
            [(m.join.table.name, found) for m, found in by_table]
        )
    for name, table in variants.items():
        overall = table.loc[[len(plan.zones.names)]]
        figures[name.removesuffix(".csv")] = (
            overall.astype(object).where(overall.notna(), None).to_dict("records")
        )
        tables[name] = _by_watershed(table, plan, sums(1)).assign(**labels)
    return Findings(totals, tables, figures)


def _totals(sums: Sums, model: LoadModel) -> pd.DataFrame:
    loads = zip(model.join.table.pollutants, sums.load_kg, strict=True)
    columns = {f"{name}_kg": sums.per_zone(kg) for name, kg in loads}
    return pd.DataFrame({"runoff_m3": sums.per_zone(sums.depths["runoff"]) / 1000, **columns})


def _scenario_table(before: pd.DataFrame, after: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    parts = []
    for name, totals in after.items():
        removed = (before - totals).mask(np.isclose(before, totals, rtol=1e-6, atol=0), 0)
        parts.append(pd.concat([totals, removed.add_suffix("_removed")], axis=1))
        parts[-1].insert(0, "scenario", name)
    return pd.concat(parts)


def _spread_table(by_table: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """Each total under each table. Pollutants are matched by name."""
    spelling = {normalise_name(column): column for _, found in by_table[::-1] for column in found}
    parts = []
    for name, totals in by_table:
        parts.append(totals.rename(columns=lambda column: spelling[normalise_name(column)]))
        parts[-1].insert(0, "table", redact(name).rpartition("/")[2])
    each = pd.concat(parts)
    spread = each.drop(columns="table").groupby(level=0)
    ends = (spread.min().assign(table="(lowest)"), spread.max().assign(table="(highest)"))
    return pd.concat([each, *ends])


def _by_watershed(table: pd.DataFrame, plan: Plan, sums: Sums) -> pd.DataFrame:
    zones = plan.zones
    mapped_m2 = np.nan_to_num(sums.per_zone(sums.area_m2))[:-1]
    area_m2 = np.fmax(zones.beyond_grid_m2, mapped_m2 + sums.masked_m2[:-1])
    about = pd.DataFrame(
        {"watershed": zones.names, "low_coverage": ~(mapped_m2 > LOW_COVERAGE * area_m2)}
    )
    return about[(mapped_m2 > 0) | (not zones.are_cells)].join(table)
