"""The rows of a coefficient table that a stored map's or a saved model's labels were given.

A label's number says nothing by itself: 11 may be housing to one user, and is water in NLCD.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import Label, stored_legend

_ATTRIBUTE = "table_rows"
_UNNAMED = re.compile(r"class_(-?\d+)")  # what a map calls a class or a row that has no name


class StoredRow(NamedTuple):
    name: str  # either may be empty
    code: str


StoredRows = dict[Label, StoredRow]


def rows_to_list(rows: StoredRows) -> list[list[Any]]:
    """The rows as lists, since JSON's keys would lose the difference between 1 and "1"."""
    return [[label, *row] for label, row in rows.items()]


def rows_from_list(entries: Any) -> StoredRows:
    return {label: StoredRow(str(name), str(code)) for label, name, code in entries}


def with_stored_rows(land_use: Variable, rows: StoredRows) -> Variable:
    stated = {_ATTRIBUTE: json.dumps(rows_to_list(rows))}
    return replace(land_use, attributes=land_use.attributes | stated)


def rows_from_attributes(land_use: Mapping[Any, Any], dataset: Mapping[Any, Any]) -> StoredRows:
    """Read the rows from the attributes of a `land_use` variable and of its dataset."""
    if _ATTRIBUTE in land_use:
        return rows_from_list(json.loads(land_use[_ATTRIBUTE]))
    if "labels" not in land_use:  # stormgrid did not make it
        return {}
    # Format 1 began by keeping only each row's name.
    legend, meanings = stored_legend(land_use)
    if "classes" in dataset:
        stated = json.loads(dataset["classes"])
        names = dict(zip(stated["labels"], stated["names"], strict=True))
    elif meanings and not legend.is_text:
        pairs = zip(legend.labels, meanings, strict=True)
        names = {label: _without_own_number(word, label) for label, word in pairs}
    else:
        names = {}
    rows = {label: _named_row(name) for label, name in names.items() if name != "missing"}
    return {label: row for label, row in rows.items() if row != StoredRow("", str(label))}


def rows_to_tags(land_use: Mapping[Any, Any], dataset: Mapping[Any, Any]) -> dict[str, str]:
    """The rows as tags for a GeoTIFF. It has only codes, so they stand for the labels."""
    if not (rows := rows_from_attributes(land_use, dataset)):
        return {}
    code_of = stored_legend(land_use)[0].code_of
    return {_ATTRIBUTE: json.dumps(rows_to_list({code_of[k]: row for k, row in rows.items()}))}


def rows_from_tags(tags: Mapping[str, str]) -> StoredRows:
    try:
        return rows_from_list(json.loads(tags.get(_ATTRIBUTE, "[]")))
    except (ValueError, TypeError):  # another program's tag of that name
        return {}


def _without_own_number(meaning: str, label: Label) -> str:
    """A flag's meaning, without the number that tells apart classes which share a row."""
    return meaning if _UNNAMED.fullmatch(meaning) else meaning.removesuffix(f"_{label}")


def _named_row(name: str) -> StoredRow:
    unnamed = _UNNAMED.fullmatch(name)
    return StoredRow("", unnamed[1]) if unnamed else StoredRow(name, "")
