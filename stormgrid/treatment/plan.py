"""From a run's totals to the plan, its cost curve and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stormgrid.errors import InputError, check_choice, listing, warn
from stormgrid.io.tables.read import TableSource
from stormgrid.loads.ranking import leading_pollutant
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column, load_unit
from stormgrid.treatment.chances import chances_in_plan
from stormgrid.treatment.goal import Goal
from stormgrid.treatment.knapsack import Upgrades, efficient_practices, take
from stormgrid.treatment.left_out import LeftOut, bought_ground, treatable_sources
from stormgrid.treatment.practices import LEAST_PAVED, Practices, currency_in, load_practices
from stormgrid.zonal.sums import ALL_ZONES, ZonalSums

FALLS_SHORT = "The plan falls short of its target"
_ROUNDING = 1e-6  # of a load, which is summed from float32 pixels
_MOST_CURVE_POINTS = 1_000
_LITTLE_PAVED, _WORTH_SAYING = 0.1, 0.1  # of a source's area, and of what the plan removes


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
        if sign := currency_in(str(budget)):
            if not table.currency.endswith(sign) and table.currency:
                warn(
                    f"The `budget` is in {sign}, and the practices' costs are in {table.currency}. "
                    f"It is read as {table.currency}. Convert one of them."
                )
            table = replace(table, currency=table.currency or sign)
        return cls(tuple(pollutants), name, goal, table, treatable_share)


def make_plan(request: PlanRequest, totals: Totals, left_out: LeftOut) -> TreatmentPlan:
    """Work out the plan. For a target that is out of reach, it removes the most that it can."""
    name, goal, practices = request.pollutant, request.goal, request.practices
    column, number = load_column(name), request.pollutants.index(name)
    doubt = totals.uncertainties[number]
    sources, cautions = _sources(request, totals, left_out)
    load, paved_ha = sources[column].to_numpy(), sources.impervious_ha.to_numpy()
    upgrades = Upgrades.of(load, paved_ha, practices.cost_per_ha, practices.removal[name])
    whole, most = doubt.estimate[-1] or np.nan, float(upgrades.removed.sum())
    target, on_target = _target(request, totals)
    cautions += on_target
    shortfall = target - most if target and target > most * (1 + _ROUNDING) else 0.0
    if target and shortfall:
        cautions.append(_on_shortfall(request, target, most, whole))
    taken = take(upgrades.removed, target) if target else take(upgrades.cost, goal.budget or 0)
    at, practice, part = upgrades.mix(taken)
    rows = _rows(request, sources, at, practice, part)
    chances = chances_in_plan(upgrades, sources.index.to_numpy(), goal, doubt)
    rows["chance_in_plan"] = chances[rows.index]
    by_watershed = _by_watershed(rows, f"{column}_removed")
    removed = {p: rows[f"{load_column(p)}_removed"].sum(skipna=False) for p in request.pollutants}
    bought = _drained(sources.iloc[at], part, practices.removal[name][practice])
    ground = bought_ground(totals, left_out, bought)
    low, high = ground.bounds_of(np.array([removed[name]]), totals, number)
    if not len(upgrades.cost):
        cautions.append(f"No impervious land with a load of {name} is left to treat.")
    for caution in cautions:
        warn(caution)
    summary = {
        "pollutant": name,
        "budget": goal.budget,
        "target_kg": target,
        "target_share": goal.share,
        "target_met": None if target is None else not shortfall,
        "shortfall_kg": None if target is None else shortfall,
        "currency": practices.currency,
        "treatable_share": request.treatable_share,
        "cost": float(rows.cost.sum()),
        "removed_kg": float(removed[name]),
        "removed_kg_low": _known(low[-1]),
        "removed_kg_high": _known(high[-1]),
        "removed_share": _known(removed[name] / whole),
        "most_removed_kg": most,
        "cost_of_most": float(upgrades.cost.sum()),
        "treated_ha": float(rows.treated_ha.sum()),
        "n_watersheds": len(by_watershed),
        "also_removed": {p: _known(amount) for p, amount in removed.items() if p != name},
        "cost_notes": [*practices.notes],
        "cautions": [*cautions, *_on_unpaved_land(rows, f"{column}_removed")],
    }
    curve = _curve(upgrades, len(taken))
    curve["removed_share"] = curve.removed_kg / whole
    rows = rows.assign(**totals.labels).reset_index(drop=True)
    return TreatmentPlan(rows, by_watershed, curve, summary)


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _target(request: PlanRequest, totals: Totals) -> tuple[float | None, list[str]]:
    """The load to remove, or None for a budget; and a sentence if the whole load is unknown."""
    name, goal = request.pollutant, request.goal
    if goal.share is None:
        return goal.load, []
    if (whole := totals.overall[load_column(name)]) is not None:
        return goal.share * whole, []
    loads = totals.sums.load_kg(request.pollutants.index(name))
    known = float(np.nansum(loads[totals.sums.entries.zone == ALL_ZONES]))
    return goal.share * known, [
        f"The whole load of {name} is unknown, so the `target` is a share of the part that is "
        f"known, {_amount(known)} {load_unit(name)}."
    ]


def _on_shortfall(request: PlanRequest, target: float, most: float, whole: float) -> str:
    name, unit = request.pollutant, load_unit(request.pollutant)
    # Rounded down, so that the figure shown can be reached.
    share = f" ({np.floor(1000 * most / whole + 1e-7) / 10:g} % of the load)" if whole > 0 else ""
    return (
        f"{FALLS_SHORT} by {_amount(target - most)} {unit}. No plan can remove {_amount(target)} "
        f"{unit} of {name}. The most is {_amount(most)} {unit}{share}. Lower the `target`, "
        f"{'raise `treatable_share`, ' if request.treatable_share < 1 else ''}"
        "or give `practices` that remove more."
    )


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
    treated_ha = part * chosen.impervious_ha.to_numpy()
    cost = treated_ha * practices.cost_per_ha[practice]
    removed = {
        name: part * chosen[load_column(name)].to_numpy() * practices.removal[name][practice]
        for name in dict.fromkeys((request.pollutant, *request.pollutants))
    }
    rows = chosen[["watershed", "land_use"]].assign(
        practice=np.array(practices.names, object)[practice],
        treated_ha=treated_ha,
        cost=cost,
        **{f"{load_column(name)}_removed": amount for name, amount in removed.items()},
        name=chosen["name"].to_numpy(),
        share=part * chosen.treatable.to_numpy(),
        drained_ha=part * chosen.area_ha.to_numpy(),
    )
    main = removed[request.pollutant]
    order = np.lexsort((-main, (cost / main).astype(np.float32)))
    earlier_ha = pd.Series(treated_ha[order]).groupby(at[order]).cumsum() - treated_ha[order]
    left_ha = chosen.untreated_ha.to_numpy()[order] - earlier_ha.to_numpy()
    return rows.iloc[order].assign(share_of_untreated=(treated_ha[order] / left_ha).clip(0, 1))


def _drained(chosen: pd.DataFrame, part: np.ndarray, rates: np.ndarray) -> ZonalSums:
    area_m2 = part * chosen.area_ha.to_numpy() * M2_PER_HA
    zone, of_class = chosen.index.to_numpy(), chosen.of_class.to_numpy()
    return ZonalSums.merged([ZonalSums(zone, of_class, area_m2, {"rate": rates * area_m2})])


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


def _sources(
    request: PlanRequest, totals: Totals, left_out: LeftOut
) -> tuple[pd.DataFrame, list[str]]:
    """The treatable part of each source, and sentences on what is doubtful."""
    sources, cautions = treatable_sources(totals, left_out, request.treatable_share)
    if len(sources) and sources["impervious_ha"].isna().all():
        raise InputError(
            "A plan prices treatment by impervious area, and none is known. Add an `impervious` "
            "column to the coefficients, or give a measured raster as `impervious` under [loads]."
        )
    is_unknown = sources[[load_column(request.pollutant), "impervious_ha"]].isna().any(axis=1)
    if is_unknown.any():
        cautions.append(
            f"The load or the impervious area of {listing(sources['name'][is_unknown].unique())} "
            f"is unknown on {sources.whole_ha[is_unknown].sum():,.1f} ha, so the plan leaves that "
            "land out."
        )
    paved_ha = sources.impervious_ha
    is_unpriced = paved_ha < LEAST_PAVED * sources.area_ha
    if (unpriced_ha := paved_ha[is_unpriced].sum()) > _WORTH_SAYING * paved_ha.sum():
        cautions.append(
            f"The plan leaves out land that is under {100 * LEAST_PAVED:.0f} % impervious, which "
            f"holds {100 * unpriced_ha / paved_ha.sum():.0f} % of the impervious surface that it "
            "could treat. A price per impervious hectare does not cover such land's runoff."
        )
    return sources.assign(impervious_ha=paved_ha.mask(is_unpriced, 0).to_numpy()), cautions
