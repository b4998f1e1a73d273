"""Treatment practices: what each costs, and the share of each pollutant that it removes."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from stormgrid.errors import InputError, check_choice, listing, suggestion
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.read import NumberedCells, Table, TableSource, read_table, table_name
from stormgrid.loads.units import HA_PER_ACRE

MOST_PRACTICES = 200
_ACRES_PER_HA = 1 / HA_PER_ACRE
_FT3_PER_IMPERVIOUS_HA = 3_449 * _ACRES_PER_HA  # an inch of rain, of which 95 % runs off
# Unpaved ground sheds 5 % of the rain and paving 95 % (Schueler 1987). So on ground that is less
# paved than this, most runoff comes from land that a price per impervious hectare leaves out.
LEAST_PAVED = 0.05 - 1e-6
COST_NOTES = (
    "Costs are the US EPA's, in 2019 US dollars, to build a practice in new development that "
    "treats one inch of rain on paved ground and roofs.",
    "They leave out land and upkeep. Upkeep adds about 5 % of the cost each year, and fitting a "
    "practice into built-up land can cost up to three times as much.",
)
_PUBLISHED_AS = {
    **dict.fromkeys(("n", "tn", "total_n", "total_nitrogen"), "TN"),
    **dict.fromkeys(("p", "tp", "total_p", "total_phosphorus"), "TP"),
    **dict.fromkeys(("tss", "total_suspended_solids"), "TSS"),
    **dict.fromkeys(("cu", "pb", "zn", "cd", "cr", "ni", "copper", "lead", "zinc"), "metals"),
}
_MEASURED_METALS = {"cu": "Cu", "copper": "Cu", "pb": "Pb", "lead": "Pb", "zn": "Zn", "zinc": "Zn"}
_NAME_HEADINGS = ("practice", "practices", "practice_name", "bmp")
_COST_HEADING = re.compile(r"cost_(?:(?:usd|eur|gbp)_)?(?:per_)?(ha|hectare|ac|acre)(?:_\w{3})?")
_CURRENCY = re.compile(r"(?:US|CA?|AU?|NZ)?\$|[€£]|USD|CAD|AUD|EUR|GBP", re.IGNORECASE)
_SIGNS = {"US$": "$", "USD": "$", "EUR": "€", "GBP": "£", "CAD": "CA$", "AUD": "AU$"}
_SIGNS |= {"C$": "CA$", "A$": "AU$"}
_LOWEST_RATE = -20  # soil mixes that leach have been measured to add several times the phosphate
NEGATIVE_RATES = "A practice that adds load has a negative rate, such as -0.35 or -110%, to -2000%."
_THREE_DIGITS_AFTER_MARK = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}")


@dataclass(frozen=True)
class Practices:
    """Practices, with one value each in every array. NaN is unknown, and never means zero."""

    names: tuple[str, ...]
    cost_per_ha: np.ndarray  # of impervious surface
    removal: dict[str, np.ndarray]  # by pollutant, the share removed from the water treated
    notes: tuple[str, ...] = ()  # sentences on where the figures come from, and their limits
    currency: str = "$"  # its sign, or "" if the table does not say

    def position(self, name: str) -> int:
        return self.names.index(check_choice(normalise_name(name), self.names, "practice"))


def load_practices(
    source: TableSource | None = None, pollutants: Sequence[str] = ("TSS", "TP", "TN")
) -> Practices:
    """The built-in practices, or else those of a table. `removal` has each of the pollutants."""
    practices = _built_in(pollutants) if source is None else _read(source, pollutants)
    return replace(practices, notes=(*practices.notes, *_notes_on_gaps(practices)))


def _notes_on_gaps(practices: Practices) -> list[str]:
    names, notes = np.array(practices.names), []
    pollutants_by_gap: dict[tuple[str, ...], list[str]] = {}
    for pollutant, rates in practices.removal.items():
        if lacking := tuple(names[np.isnan(rates)]):
            pollutants_by_gap.setdefault(lacking, []).append(pollutant)
    for lacking, pollutants in pollutants_by_gap.items():
        which = "any practice" if len(lacking) == len(names) else _in_words(lacking)
        notes.append(
            f"No removal rate of {', '.join(pollutants)} is given for {which}, "
            "so that removal is unknown, which is not the same as none."
        )
    if unpriced := tuple(names[np.isnan(practices.cost_per_ha)]):
        notes.append(f"No cost is known for {_in_words(unpriced)}, so no plan uses it.")
    return notes


def _in_words(names: Sequence[str]) -> str:
    return ", ".join(name.replace("_", " ") for name in names)


@cache
def _published() -> dict[str, Any]:
    file = resources.files("stormgrid.loads") / "tables" / "practices.toml"
    return tomllib.loads(file.read_text(encoding="utf-8"))


def _published_name(pollutant: str) -> str | None:
    return _PUBLISHED_AS.get(normalise_name(pollutant))


def _built_in(pollutants: Sequence[str]) -> Practices:
    rates, costs = _published()["removal"], _published()["cost_per_ft3"]
    per_ft3 = np.array([costs.get(name, np.nan) for name in rates])
    removal = {}
    for pollutant in pollutants:
        key = _published_name(pollutant)
        removal[pollutant] = np.array([each.get(key, np.nan) for each in rates.values()], float)
    notes = (
        *COST_NOTES,
        "Removal rates are the Minnesota Stormwater Manual's (2022).",
        *_notes_on_measured(tuple(rates), removal),
    )
    return Practices(tuple(rates), (per_ft3 * _FT3_PER_IMPERVIOUS_HA).round(-2), removal, notes)


def _notes_on_measured(names: Sequence[str], removal: dict[str, np.ndarray]) -> list[str]:
    """A note for each pollutant that has a rate above the measured median."""
    notes = []
    for pollutant, rates in removal.items():
        key = _MEASURED_METALS.get(normalise_name(pollutant)) or _published_name(pollutant)
        medians = [_published()["measured"].get(name, {}).get(key, np.nan) for name in names]
        above = [
            f"{_in_words([name])} {100 * rate:.0f} % against {100 * median:.0f} %"
            for name, rate, median in zip(names, rates, medians, strict=True)
            if rate > median
        ]
        if above:
            notes.append(
                f"For {pollutant}, these rates are above the typical fall in concentration "
                f"measured in the International Stormwater BMP Database: {'; '.join(above)}."
            )
    return notes


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and any(normalise_name(cell) in _NAME_HEADINGS for cell in cells)


def _read(source: TableSource, pollutants: Sequence[str]) -> Practices:
    rule = "It needs the columns `practice` and `cost_per_ha`, then a removal rate per pollutant."
    table = read_table(source, "table of practices", _is_header, rule).with_units_in_header()
    headings = [normalise_name(heading) for heading in table.header]
    name_at = next(at for at, heading in enumerate(headings) if heading in _NAME_HEADINGS)
    costs = {at: m[1] for at, each in enumerate(headings) if (m := _COST_HEADING.fullmatch(each))}
    if len(costs) != 1:
        raise InputError(
            f"{table.subject} has {len(costs) or 'no'} columns of cost per hectare among "
            f"{listing(table.header)}. {rule}"
        )
    ((cost_at, area_unit),) = costs.items()
    table = table.without_summaries([name_at])
    names = _names(table, name_at)
    cost = np.array([_cost(table, row, cost_at) for row in table.rows])
    columns = _rate_columns(table, pollutants, skipped=(name_at, cost_at))
    removal = {name: np.full(len(names), np.nan) for name in pollutants}
    for name, at in columns.items():
        removal[name] = np.array([_rate(table, row, at) for row in table.rows])
    file = re.split(r"[/\\]", table_name(source))[-1]
    note = f"Costs and removal rates are as given in the table {file}."
    per_ha = cost * _ACRES_PER_HA if area_unit.startswith("ac") else cost
    return Practices(names, per_ha, removal, (note,), _currency(table, cost_at))


def _names(table: Table, at: int) -> tuple[str, ...]:
    if len(table.rows) > MOST_PRACTICES:
        raise InputError(
            f"{table.subject} has {len(table.rows):,} practices, and the limit is "
            f"{MOST_PRACTICES}. Keep those that you would build."
        )
    lines: dict[str, int] = {}
    for line, cells in table.rows:
        if not cells[at]:
            raise InputError(f"{table.subject}, line {line}, names no practice. Give it a name.")
        if (first := lines.setdefault(cells[at].casefold(), line)) != line:
            raise InputError(
                f"{table.subject} has {cells[at]!r} on lines {first} and {line}. "
                "Give each practice its own name."
            )
    return tuple(cells[at] for _, cells in table.rows)


def _rate_columns(
    table: Table, pollutants: Sequence[str], skipped: Sequence[int]
) -> dict[str, int]:
    """Each pollutant's column. Other columns may hold words, such as a source, but no numbers."""
    columns: dict[str, int] = {}
    for at, heading in enumerate(table.header):
        if at in skipped:
            continue
        key = normalise_name(heading)
        bare = re.sub(r"(^|_)(removal|removed|rate|percent|pct)(?=_|$)", "", key)
        name = _pollutant_meant(bare.strip("_"), pollutants)
        if name in columns:
            raise InputError(f"{table.subject} has two columns for {name}. Keep one.")
        if name is not None:
            columns[name] = at
        elif not table.is_text(at) and any(cells[at] for _, cells in table.rows):
            raise InputError(
                f"{table.subject} has a column {heading!r}, but the coefficients have no such "
                f"pollutant. {suggestion(heading, pollutants)} Rename the column, or remove it."
            )
    if not columns:
        raise InputError(
            f"{table.subject} has no removal rates. Add a column for any of {listing(pollutants)}."
        )
    return columns


def _pollutant_meant(heading: str, pollutants: Sequence[str]) -> str | None:
    same = [name for name in pollutants if normalise_name(name) == heading]
    if not same and (published := _published_name(heading)) not in (None, "metals"):
        same = [name for name in pollutants if _published_name(name) == published]
    return same[0] if same else None


def _place(table: Table, row: NumberedCells, at: int) -> str:
    return f"{table.subject}, line {row[0]}, has {row[1][at]!r} under {table.header[at]!r}"


def _cost(table: Table, row: NumberedCells, at: int) -> float:
    line, cells = row
    text = re.sub(r"^\((.*)\)$", r"-\1", _CURRENCY.sub("", cells[at]).strip())  # as accountants do
    text = re.sub(r"^-\s+", "-", text)
    # Money has no third decimal, so 40,000 is thousands. So is 40.000, where commas are decimal.
    if match := _THREE_DIGITS_AFTER_MARK.fullmatch(text):
        is_grouped = match[1] == "," or "€" in cells[at]
        text = text.replace(match[1], "") if is_grouped else text
    cost = table.number((line, [*cells[:at], text]), at)
    if np.isnan(cost) or text.endswith("%"):
        raise InputError(f"{_place(table, row, at)}. Every practice needs a cost, such as 40000.")
    if cost < 0:
        raise InputError(f"{_place(table, row, at)}, but a cost cannot be negative. Correct it.")
    if match and match[1] in text and cost < 1_000:
        raise InputError(
            f"{_place(table, row, at)}, which could be a decimal or thousands. "
            "Write it without a thousands separator, or with two decimals."
        )
    return cost


def _rate(table: Table, row: NumberedCells, at: int) -> float:
    rate = table.number(row, at, below_1000=True)
    is_in_percent = re.search(r"%|percent|pct", table.header[at], re.IGNORECASE)
    if is_in_percent and not row[1][at].endswith("%"):
        rate /= 100
    if not is_rate(rate, bool(is_in_percent) or row[1][at].endswith("%")) and not np.isnan(rate):
        raise InputError(
            f"{_place(table, row, at)}, but a removal rate must be from 0 to 100 %. "
            f"Write 45 % as 45% or 0.45, and leave an unknown rate blank. {NEGATIVE_RATES}"
        )
    return rate


def is_rate(rate: float, is_percent: bool) -> bool:
    """Whether it can be a removal rate. A bare -35 is more likely a percentage without its sign."""
    return (_LOWEST_RATE if is_percent else -1) <= rate <= 1


def currency_in(text: str) -> str:
    """The sign of the currency that a heading or a sum of money names, or "" if it names none."""
    found = _CURRENCY.search(text)
    return _SIGNS.get(sign := found[0].upper(), sign) if found else ""


def _currency(table: Table, at: int) -> str:
    texts = table.header[at], *(cells[at] for _, cells in table.rows)
    signs = set(map(currency_in, texts)) - {""}
    if any(len(sign) > 1 for sign in signs):  # such as CA$, of which a bare $ is short
        signs.discard("$")
    if len(signs) > 1:
        raise InputError(
            f"{table.subject} has costs in {listing(sorted(signs))}. Give them all in one currency."
        )
    return next(iter(signs), "")
