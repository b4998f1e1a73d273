"""Outlines from USGS: hydrologic units from the WBD, and gauges' basins from the NLDI."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, Self
from urllib.parse import urlencode

import geopandas as gpd
import requests
import shapely
from shapely.geometry import shape

from stormgrid.errors import InputError, StormgridError, listing
from stormgrid.io.names import one_or_many, whole_if_possible
from stormgrid.io.remote.limits import timeout_seconds
from stormgrid.io.remote.outages import Busy, patiently
from stormgrid.io.remote.replies import raise_if_busy
from stormgrid.io.storage.http import one_attempt
from stormgrid.io.storage.urls import redact

MOST_CODES = 2_000
_CODES_PER_REQUEST = 20  # keeps both the address and the reply small
_SHORTEST_GAUGE = 8
_LINKED_DIGITS = 12  # only these units say which they drain into


class Service(NamedTuple):
    title: str
    variable: str
    default: str

    def address(self, given: str | None) -> str:
        """The service's address: the one given, or else the environment's, or else USGS's own."""
        address = (given or os.environ.get(self.variable, "")).strip() or self.default
        if not re.match(r"https?://[^/]", address):
            raise InputError(
                f"The address of {self.title} is {redact(address)!r}. Give `service` or "
                f"{self.variable} a web address, such as {self.default}."
            )
        return address.rstrip("/")


WBD = Service(
    "the Watershed Boundary Dataset",
    "STORMGRID_WBD_URL",
    "https://hydro.nationalmap.gov/arcgis/rest/services/wbd/MapServer",
)
NLDI = Service(
    "the Network Linked Data Index", "STORMGRID_NLDI_URL", "https://api.water.usgs.gov/nldi"
)


@dataclass(frozen=True)
class Place:
    """Watersheds as a pipeline names them, by hydrologic unit or by gauge."""

    kind: str  # "huc" or "gauge"
    codes: tuple[str, ...]
    service: str | None = None

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Self:
        kinds = [key for key in table if key != "service"]
        if kinds not in (["huc"], ["gauge"]):
            raise InputError(
                f"It has the keys {list(table)}. Give a path, or else "
                'either { huc = "030202011102" } or { gauge = "02087324" }, and perhaps `service`.'
            )
        (kind,), service = kinds, table.get("service")
        as_code, source = (huc_code, WBD) if kind == "huc" else (gauge_number, NLDI)
        if not (codes := tuple(dict.fromkeys(map(as_code, one_or_many(table[kind]))))):
            raise InputError(f"`{kind}` is an empty list. Give at least one code.")
        if len(codes) > MOST_CODES:
            raise InputError(
                f"`{kind}` has {len(codes):,} codes, and the limit is {MOST_CODES:,}. "
                "Download the outlines, and give their file as `watersheds`."
            )
        return cls(kind, codes, None if service is None else source.address(str(service)))

    @property
    def downstream_column(self) -> str | None:
        are_linked = self.kind == "huc" and all(len(c) == _LINKED_DIGITS for c in self.codes)
        return "tohuc" if are_linked else None

    def as_table(self) -> dict[str, Any]:
        return {self.kind: list(self.codes)} | ({"service": self.service} if self.service else {})

    def fetch(self) -> gpd.GeoDataFrame:
        return (fetch_hucs if self.kind == "huc" else fetch_gauges)(self.codes, self.service)


def huc_code(given: Any) -> str:
    """A HUC as text. Each has an even number of digits, so an odd one has lost a leading zero."""
    digits = _digits(given)
    if not re.fullmatch(r"[0-9]{1,12}", digits):
        raise InputError(
            f"{given!r} is not a hydrologic unit code. A HUC has 2, 4, 6, 8, 10 or 12 digits, "
            'such as "030202011102". Write it in full, in quotes.'
        )
    return digits.zfill(len(digits) + len(digits) % 2)


def gauge_number(given: Any) -> str:
    digits = re.sub(r"(?i)^usgs[-: ]*", "", _digits(given))
    if not re.fullmatch(r"[0-9]{7,15}", digits):
        raise InputError(
            f"{given!r} is not a USGS gauge's number, which has 8 to 15 digits, such as "
            '"02087324". Write it in full, in quotes.'
        )
    return digits.zfill(_SHORTEST_GAUGE)


def _digits(given: Any) -> str:
    text = str(given if isinstance(given, bool) else whole_if_possible(given))
    return re.sub(r"\.0*$", "", text.strip())


def fetch_hucs(codes: Any, service: str | None = None) -> gpd.GeoDataFrame:
    """A row for each code, in order, with the columns `watershed` (the code), `name` and `tohuc`.

    Only a HUC12 has a `tohuc`.
    """
    wanted, address = list(dict.fromkeys(map(huc_code, one_or_many(codes)))), WBD.address(service)
    found: dict[str, dict[str, Any]] = {}
    for _, same_level in groupby(sorted(wanted, key=len), key=len):
        level = list(same_level)
        for start in range(0, len(level), _CODES_PER_REQUEST):
            found |= _query_hucs(address, level[start : start + _CODES_PER_REQUEST])
    if unknown := [code for code in wanted if code not in found]:
        raise InputError(
            f"The Watershed Boundary Dataset at {redact(address)} has no HUC {listing(unknown)}. "
            "Look the code up in USGS's National Map viewer: codes change when units are redrawn."
        )
    return _frame([found[code] for code in wanted], ["watershed", "name", "tohuc"])


def _query_hucs(address: str, codes: list[str]) -> dict[str, dict[str, Any]]:
    """Fetch units of one level. Each level is a layer, from 1 for HUC2 to 6 for HUC12."""
    n_digits = len(codes[0])
    column, quoted = f"huc{n_digits}", ",".join(f"'{code}'" for code in codes)
    query = {"where": f"{column} IN ({quoted})", "outFields": "*", "outSR": 4326, "f": "geojson"}
    url = f"{address}/{n_digits // 2}/query?{urlencode(query)}"
    features = _features(url, WBD)
    if features is None:
        raise _not_the_service(url, WBD, "the server has no such page")
    rows: dict[str, dict[str, Any]] = {}
    for fields, outline in features:
        code = str(fields.get(column))
        if code in rows:  # a unit may come in several pieces
            outline = shapely.union(rows[code]["geometry"], outline)
        named = {name: fields.get(name) for name in ("name", "tohuc")}
        rows[code] = {"watershed": code, **named, "geometry": outline}
    return rows


def fetch_gauges(numbers: Any, service: str | None = None) -> gpd.GeoDataFrame:
    """A row for each gauge's whole basin, in order, with its number as `watershed`."""
    wanted, address = dict.fromkeys(map(gauge_number, one_or_many(numbers))), NLDI.address(service)
    rows = []
    for number in wanted:
        url = f"{address}/linked-data/nwissite/USGS-{number}/basin?simplified=false"
        if not (features := _features(url, NLDI)):
            raise InputError(
                f"The Network Linked Data Index at {redact(address)} has no basin for the gauge "
                f"{number}. Check the number and its leading zero. The index holds only stream "
                "gauges in the conterminous United States: for any other, give a file of outlines."
            )
        basin = shapely.union_all([outline for _, outline in features])
        rows.append({"watershed": number, "geometry": basin})
    return _frame(rows, ["watershed"])


def _frame(rows: list[dict[str, Any]], columns: list[str]) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(rows, columns=[*columns, "geometry"], crs="EPSG:4326")


def _features(url: str, service: Service) -> list[tuple[dict[str, Any], shapely.Geometry]] | None:
    """The fields and the outline of each polygon in a reply. None if there is no such page."""
    reply = patiently(url, lambda: _get_json(url, service), may_be_mistyped=True)
    if reply is None:
        return None
    try:
        features = [
            (
                {name.lower(): value for name, value in (each["properties"] or {}).items()},
                shapely.make_valid(shape(each["geometry"]), method="structure"),
            )
            for each in reply["features"]
            if each["geometry"]
        ]
    except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        raise _not_the_service(url, service, "its reply is not GeoJSON") from None
    return [(fields, outline) for fields, outline in features if outline.area > 0]


def _get_json(url: str, service: Service) -> Any:
    with one_attempt(url):
        reply = requests.get(url, timeout=timeout_seconds())
        raise_if_busy(reply.status_code, reply.headers)
        if reply.status_code == requests.codes.not_found:
            return None
        reply.raise_for_status()
    try:
        body = json.loads(reply.content)
    except ValueError:
        if reply.content.lstrip().startswith(b"{"):
            raise Busy("its reply was cut short") from None
        raise _not_the_service(url, service, "its reply is not GeoJSON") from None
    # ArcGIS reports a failure in the body of a reply whose status is 200.
    if isinstance(body, dict) and isinstance(error := body.get("error"), dict):
        if isinstance(error.get("code"), int):
            raise_if_busy(error["code"], reply.headers)
        raise _not_the_service(url, service, f"it says {str(error.get('message'))[:200]!r}")
    return body


def _not_the_service(url: str, service: Service, problem: str) -> StormgridError:
    return StormgridError(
        f"Could not get an outline from {redact(url.partition('?')[0])}: {problem}. If "
        f"{service.title} has moved, give its address as `service` or {service.variable}."
    )
