"""The lines of a pipeline that starts from a place, and takes its layers from collections."""

import json
import re
from dataclasses import dataclass

from stormgrid.catalog.criteria import parse_bbox
from stormgrid.catalog.usgs import NLDI, WBD, gauge_number, huc_code
from stormgrid.catalog.whole_years import DEFAULT_YEARS
from stormgrid.errors import InputError

CATALOG_VARIABLE, USUAL_CATALOG = "STORMGRID_CATALOG", "planetary-computer"


@dataclass(frozen=True)
class PlaceOptions:
    huc: str | None = None
    gauge: str | None = None
    bbox: str | None = None
    service: str | None = None

    @property
    def names_outline(self) -> bool:
        return self.huc is not None or self.gauge is not None

    @property
    def is_given(self) -> bool:
        return self.names_outline or self.bbox is not None


def outline_lines(place: PlaceOptions) -> list[str]:
    """The `watersheds` key for a place. It leaves out USGS's own address, which may move."""
    if place.huc is not None and place.gauge is not None:
        raise InputError("`--huc` and `--gauge` each name the watersheds. Keep one.")
    key, given, parse, service = (
        ("huc", place.huc, huc_code, WBD)
        if place.huc is not None
        else ("gauge", place.gauge, gauge_number, NLDI)
    )
    codes = [parse(code) for code in str(given).split(",")]
    address = service.address(place.service)
    keys = f"{key} = {json.dumps(codes if len(codes) > 1 else codes[0])}"
    if address != service.default:
        keys += f", service = {json.dumps(address)}"
    return [f"watersheds = {{ {keys} }}  # fetched from {service.title}"]


def bbox_line(text: str) -> str:
    edges = parse_bbox(re.split(r"[,\s]+", text.strip("[]() ")))  # type: ignore[arg-type]
    return f"bbox = {list(edges)}  # west, south, east, north"


def _collection(catalog: str, name: str) -> str:
    return f'{{ catalog = {catalog}, collection = "{name}" }}'


def land_cover_lines(catalog: str) -> list[str]:
    return [
        "[land_use]",
        "# The latest year at 10 m. It has one class for all built land, so a local map is better.",
        f"map = {_collection(catalog, 'io-lulc-annual-v02')}",
        "",
    ]


def rainfall_lines(catalog: str) -> list[str]:
    return [
        f'# The mean of the last {DEFAULT_YEARS} whole years, or add dates = "1991/2020". '
        "A number will do too.",
        f"rainfall_mm = {_collection(catalog, 'terraclimate')}",
    ]


def terrain_lines(catalog: str) -> list[str]:
    return [
        "[terrain]",
        '# It includes trees and roofs. In the United States, "3dep-seamless" is the bare ground.',
        f"dem = {_collection(catalog, 'cop-dem-glo-30')}",
        '# outlets = "outfalls.gpkg"  # points at which to report what arrives',
        "",
    ]
