"""From a run's totals to the plan, its cost curve and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely

from stormgrid.errors import InputError, check_choice, listing, warn
from stormgrid.io.tables.read import TableSource
from stormgrid.loads.ranking import leading_pollutant
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column, load_unit
from stormgrid.treatment.chances import chances_in_plan
from stormgrid.treatment.goal import Goal
from stormgrid.treatment.knapsack import Upgrades, efficient_practices, take
from stormgrid.treatment.practices import Practices, load_practices

_MOST_CURVE_POINTS = 1_000
_LITTLE_PAVED, _WORTH_SAYING = 0.1, 0.1  # of a source's area, and of what the plan removes

_NESTED = 0.99  # of a watershed's area, inside another
_SLIVERS = 0.001  # of all the mapped ground


@dataclass(frozen=True)
class TreatmentPlan:
    """A plan's tables. Areas are impervious hectares, and "kg" of bacteria are billions of CFU."""

    rows: pd.DataFrame  # priorities.csv
    by_watershed: pd.DataFrame  # those treated, the most removed first, by the zone's position
    curve: pd.DataFrame  # cost, removed_kg and removed_share
    summary: dict[str, Any]  # `priorities` in run.json


@dataclass(frozen=True)
class PlanRequest:
    """What to plan for. It is checked before any load is worked out."""

    pollutants: tuple[str, ...]
    pollutant: str
    goal: Goal
    practices: Practices
    treatable_share: float

    @classmethod
    def of(
        cls,
        pollutants: Sequence[str],
        pollutant: str | None,
        *,
        budget: Any,
        target: Any,
        practices: TableSource | None,
        treatable_share: float,
    ) -> Self:
        if not pollutants:
            raise InputError("A plan needs a pollutant, and the coefficients have none. Add one.")
        given = leading_pollutant(pollutants) if pollutant is None else pollutant
        name = next((each for each in pollutants if each.casefold() == given.casefold()), given)
        check_choice(name, pollutants, "pollutant")
        goal, table = Goal.of(budget, target, name), load_practices(practices, pollutants)
        if not len(efficient_practices(table.cost_per_ha, table.removal[name])):
            raise InputError(
                f"No practice has both a cost and a removal rate above zero for {name}. Give a "
                f"table of `practices` with a column for {name}, or plan for another pollutant."
            )
        return cls(tuple(pollutants), name, goal, table, treatable_share)


def make_plan(
    request: PlanRequest, totals: Totals, already_treated: np.ndarray | float = 0.0
) -> TreatmentPlan:
    """Work out the plan. `already_treated` is a share of each of `totals.sources`."""
    name, goal, practices = request.pollutant, request.goal, request.practices
    column, doubt = load_column(name), totals.uncertainties[request.pollutants.index(name)]
    treatable = np.maximum(request.treatable_share - already_treated, 0)
    sources, cautions = _treatable_sources(totals, treatable, column)
    load = sources[column].to_numpy() * sources.treatable.to_numpy()
    paved_ha = sources.impervious_ha.to_numpy() * sources.treatable.to_numpy()
    upgrades = Upgrades.of(load, paved_ha, practices.cost_per_ha, practices.removal[name])
    whole = doubt.estimate[-1] or np.nan
    target = None if goal.budget is not None else _target(request, upgrades, doubt.estimate[-1])
    taken = take(upgrades.removed, target) if target else take(upgrades.cost, goal.budget or 0)
    rows = _rows(request, sources, *upgrades.mix(taken))
    chances = chances_in_plan(upgrades, sources.index.to_numpy(), goal, doubt)
    rows["chance_in_plan"] = chances[rows.index]
    by_watershed = _by_watershed(rows, f"{column}_removed")
    removed = {p: rows[f"{load_column(p)}_removed"].sum(skipna=False) for p in request.pollutants}
    low, high = doubt.bounds_of(np.append(np.zeros(len(chances)), removed[name]))
    if not len(upgrades.cost):
        cautions.append(f"No impervious land with a load of {name} is left to treat.")
    for caution in cautions:
        warn(caution)
    summary = {
        "pollutant": name,
        "budget": goal.budget,
        "target_kg": target,
        "target_share": goal.share,
        "treatable_share": request.treatable_share,
        "cost": float(rows.cost.sum()),
        "removed_kg": float(removed[name]),
        "removed_kg_low": _known(low[-1]),
        "removed_kg_high": _known(high[-1]),
        "removed_share": _known(removed[name] / whole),
        "most_removed_kg": float(upgrades.removed.sum()),
        "cost_of_most": float(upgrades.cost.sum()),
        "treated_ha": float(rows.treated_ha.sum()),
        "n_watersheds": len(by_watershed),
        "also_removed": {p: _known(amount) for p, amount in removed.items() if p != name},
        "cost_notes": [*practices.notes],
        "cautions": [*cautions, *_on_unpaved_land(rows, f"{column}_removed")],
    }
    curve = _curve(upgrades, len(taken))
    curve["removed_share"] = curve.removed_kg / whole
    rows = rows.assign(**labels_of(totals)).reset_index(drop=True)
    return TreatmentPlan(rows, by_watershed, curve, summary)


def labels_of(totals: Totals) -> dict[str, str]:
    """The columns that every table of a run ends with."""
    return {key: totals.overall[key] for key in ("period", "note") if key in totals.overall}


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _target(request: PlanRequest, upgrades: Upgrades, whole: float) -> float:
    name, goal, unit = request.pollutant, request.goal, load_unit(request.pollutant)
    if goal.share is not None and np.isnan(whole):
        raise InputError(
            f"The `target` is a share of the whole load of {name}, which is unknown. "
            f"Give it in {unit}, or fill the gaps in the inputs."
        )
    target, most = goal.load or (goal.share or 0) * whole, upgrades.removed.sum()
    if target > most * (1 + 1e-9):
        # Rounded down, so that the figure shown can be reached.
        percent = np.floor(1000 * most / whole + 1e-7) / 10 if whole > 0 else None
        share = "" if percent is None else f" ({percent:g} % of the load)"
        raise InputError(
            f"No plan can remove {_amount(target)} {unit} of {name}. The most is {_amount(most)} "
            f"{unit}{share}, which costs {upgrades.cost.sum():,.0f}. Lower the `target`, "
            f"{'raise `treatable_share`, ' if request.treatable_share < 1 else ''}"
            "or give `practices` that remove more."
        )
    return float(target)


def _amount(load: float) -> str:
    return f"{np.floor(load):,.0f}" if load >= 1_000 else f"{load:.4g}"


def _rows(
    request: PlanRequest,
    sources: pd.DataFrame,
    at: np.ndarray,
    practice: np.ndarray,
    part: np.ndarray,
) -> pd.DataFrame:
    """The plan's rows by zone position: best value first, and the larger first among equals."""
    chosen, practices = sources.iloc[at], request.practices
    share = part * chosen.treatable.to_numpy()
    treated_ha = share * chosen.impervious_ha.to_numpy()
    cost = treated_ha * practices.cost_per_ha[practice]
    removed = {
        name: share * chosen[load_column(name)].to_numpy() * practices.removal[name][practice]
        for name in dict.fromkeys((request.pollutant, *request.pollutants))
    }
    rows = chosen[["watershed", "land_use"]].assign(
        practice=np.array(practices.names, object)[practice],
        treated_ha=treated_ha,
        cost=cost,
        **{f"{load_column(name)}_removed": amount for name, amount in removed.items()},
        name=chosen["name"].to_numpy(),
        share=share,
        drained_ha=share * chosen.area_ha.to_numpy(),
    )
    main = removed[request.pollutant]
    return rows.iloc[np.lexsort((-main, (cost / main).astype(np.float32)))].copy()


def _by_watershed(rows: pd.DataFrame, removed: str) -> pd.DataFrame:
    table = rows.groupby(level=0).agg(
        watershed=("watershed", "first"),
        treated_ha=("treated_ha", "sum"),
        cost=("cost", "sum"),
        removed_kg=(removed, "sum"),
        chance_in_plan=("chance_in_plan", "first"),
    )
    return table.sort_values("removed_kg", ascending=False, kind="stable")


def _on_unpaved_land(rows: pd.DataFrame, removed: str) -> list[str]:
    """A caution if unpaved land looks cheap: all its load is treated, but only paving is priced."""
    amount = rows[removed][rows.treated_ha < _LITTLE_PAVED * rows.drained_ha].sum()
    if amount <= _WORTH_SAYING * rows[removed].sum():
        return []
    return [
        f"Land that is under {100 * _LITTLE_PAVED:.0f} % impervious gives "
        f"{100 * amount / rows[removed].sum():.0f} % of what the plan removes. Only its paved part "
        "is priced, so treating all of its runoff would cost more than the plan says."
    ]


def _curve(upgrades: Upgrades, n_taken: int) -> pd.DataFrame:
    """The cost curve's corners. Of very many, it keeps a spread, and those beside the plan."""
    cost, removed = (np.append(0, np.cumsum(v)) for v in (upgrades.cost, upgrades.removed))
    value = upgrades.value.astype(np.float32)
    corners = np.unique([0, len(value)])
    corners = np.union1d(corners, 1 + np.flatnonzero(value[1:] != value[:-1]))
    if len(corners) > _MOST_CURVE_POINTS:
        even = np.linspace(0, 1, _MOST_CURVE_POINTS // 2 - 2)
        spread = [np.searchsorted(each, even * each[-1]) for each in (cost, removed)]
        corners = np.unique(np.concatenate([*spread, [max(n_taken - 1, 0), n_taken, len(value)]]))
    return pd.DataFrame({"cost": cost[corners], "removed_kg": removed[corners]})


def _treatable_sources(
    totals: Totals, treatable: np.ndarray | float, column: str
) -> tuple[pd.DataFrame, list[str]]:
    """`Totals.sources` with `impervious_ha` and `treatable`, and sentences on what is doubtful."""
    sums = totals.sums
    paved_ha = sums.layers["impervious"][sums.zone < sums.n_zones] / M2_PER_HA
    if len(paved_ha) and np.isnan(paved_ha).all():
        raise InputError(
            "A plan prices treatment by impervious area, and none is known. Add an `impervious` "
            "column to the coefficients, or give a measured raster as `impervious` under [loads]."
        )
    sources = totals.sources.assign(impervious_ha=paved_ha, treatable=treatable)
    sources, cautions = _without_nested(sources, totals)
    if (is_unknown := sources[[column, "impervious_ha"]].isna().any(axis=1)).any():
        cautions.append(
            f"The load or the impervious area of {listing(sources['name'][is_unknown].unique())} "
            f"is unknown on {sources.area_ha[is_unknown].sum():,.1f} ha, so the plan leaves that "
            "land out."
        )
    return sources, cautions


def _without_nested(sources: pd.DataFrame, totals: Totals) -> tuple[pd.DataFrame, list[str]]:
    ground_ha, cautions = totals.sums.mapped_m2[-1] / M2_PER_HA, []
    if sources.area_ha.sum() <= ground_ha * (1 + 1e-6):
        return sources, []
    if len(inner := _nested(totals.zones.outlines.shapes(totals.zone_numbers))):
        sources = sources[~sources.index.isin(totals.zone_numbers[inner])]
        cautions.append(
            f"The watersheds {listing(totals.table.watershed.iloc[inner], most=5)} lie inside "
            "others, so the plan treats their land only as part of those. To plan for them by "
            "name, cut each watershed down to its own ground."
        )
    if (twice := sources.area_ha.sum() / ground_ha - 1) > _SLIVERS:
        cautions.append(
            f"The watersheds overlap on {100 * twice:.1f} % of their ground, which the plan may "
            "pay for, and count as removed, twice. Cut each watershed down to its own ground."
        )
    return sources, cautions


def _nested(shapes: np.ndarray) -> np.ndarray:
    """The positions of the shapes that lie inside another. Of two copies, the first is kept."""
    areas = shapely.area(shapes)
    outer, inner = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "intersects")
    is_larger = (areas[outer] > areas[inner]) | ((areas[outer] == areas[inner]) & (outer < inner))
    outer, inner = outer[is_larger], inner[is_larger]
    shared = shapely.area(shapely.intersection(shapes[outer], shapes[inner]))
    return np.unique(inner[shared >= _NESTED * areas[inner]])
