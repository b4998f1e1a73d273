"""Read a column of downstream links, as a GIS or a spreadsheet has saved it."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import geopandas as gpd
import pandas as pd

from stormgrid.errors import InputError, listing, warn
from stormgrid.io.names import whole_if_possible
from stormgrid.io.vectors import attribute_names, find_column

_NUMBER = re.compile(r"[0-9]+(\.[0-9]*)?(e\+?[0-9]{1,2})?")
_ROUNDED = re.compile(r"[0-9]\.[0-9]+[eE]\+[0-9]+")
_HUC_COLUMN = re.compile(r"(?i)huc_?[0-9]*")
_NOWHERE = {"", "0", "-1", "-9999", "ocean", "closed basin", "canada", "mexico"}
_WHOLE_IN_FLOAT32 = 2**24


def read_links(frame: gpd.GeoDataFrame, column: str, names: list[str]) -> list[str | None]:
    """The name of the watershed that each drains into, or None at an outlet."""
    values = find_column(frame, column, "watershed layer")
    links = [_text(value) for value in values]
    _refuse_rounded(values, links)
    targets = _positions(links, names)
    leading_on = [link if _key(link) not in _NOWHERE else "" for link in links]
    if any(leading_on) and not _count(_positions(leading_on, names)):
        targets = _by_another_column(frame, str(values.name), links, leading_on) or targets
    return [None if at is None else names[at] for at in targets]


def with_leading_zeros(names: list[str], column: str | None) -> list[str]:
    """Restore the leading zero of each HUC with an odd number of digits, which no HUC has."""
    if not _HUC_COLUMN.fullmatch(column or ""):
        return names
    return ["0" + name if name.isdecimal() and len(name) % 2 else name for name in names]


def _text(value: Any) -> str:
    return "" if pd.isna(value) else str(whole_if_possible(value))


def _key(text: str) -> str:
    """One spelling of an ID, the same for "0302", "302" and "302.0"."""
    text = text.strip().casefold()
    if _NUMBER.fullmatch(text) and (number := Decimal(text)) == int(number):
        return str(int(number))
    return text


def _positions(links: Sequence[str], ids: Iterable[str]) -> list[int | None]:
    exact = {name: at for at, name in enumerate(ids) if name}
    alike: dict[str, list[str]] = {}
    for name in exact:
        alike.setdefault(_key(name), []).append(name)
    positions = []
    for link in links:
        found = [link] if link in exact else alike.get(_key(link), [])
        if len(found) > 1:
            raise InputError(
                f"The downstream link {link!r} could mean any of {listing(found)}. "
                "Write it exactly as one of them is written."
            )
        positions.append(exact[found[0]] if found else None)
    return positions


def _count(positions: Iterable[int | None]) -> int:
    return sum(at is not None for at in positions)


def _refuse_rounded(values: pd.Series, links: Sequence[str]) -> None:
    """Refuse links that have lost digits, which would pass for outlets."""
    rounded = [link for link in links if _ROUNDED.fullmatch(link.strip()) and _lacks_digits(link)]
    if values.dtype == "float32":
        rounded += values[values > _WHOLE_IN_FLOAT32].tolist()
    if rounded:
        raise InputError(
            f"The downstream links in {values.name!r} have lost their last digits, as in "
            f"{listing(rounded, most=3)}. Export the column again, as text."
        )


def _lacks_digits(number: str) -> bool:
    return int(Decimal(number).as_tuple().exponent) > 0


def _by_another_column(
    frame: gpd.GeoDataFrame, column: str, links: Sequence[str], leading_on: Sequence[str]
) -> list[int | None] | None:
    """Match the links to another column's IDs, since a layer is often named by one like `name`."""
    others = (name for name in attribute_names(frame) if name != column)
    ids = {name: frame[name].map(str).is_unique and [*map(_text, frame[name])] for name in others}
    counts = {name: _count(_positions(leading_on, each)) for name, each in ids.items() if each}
    most = max(counts.values(), default=0)
    if not most:
        if len(frame) > 1 and column.casefold() != "tohuc":
            warn(
                f"No link in {column!r} names a watershed of the set, so each is an outlet. "
                "Check `downstream_column` and `name_column`."
            )
        return None
    best = [name for name, count in counts.items() if count == most]
    readings = [_positions(links, ids[name]) for name in best]
    if any(reading != readings[0] for reading in readings):
        raise InputError(
            f"The links in {column!r} could refer to any of the columns {listing(best)}. "
            "Give the right one as `name_column`."
        )
    if not _HUC_COLUMN.fullmatch(best[0]):
        warn(
            f"The links in {column!r} name no watershed, so they were matched with the column "
            f"{best[0]!r}. Give the column that they refer to as `name_column`."
        )
    return readings[0]
