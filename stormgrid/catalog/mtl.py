"""Landsat's metadata file, in its text, JSON and XML forms."""

import json
import math
from dataclasses import dataclass
from datetime import datetime
from xml.etree import ElementTree

from stormgrid.errors import InputError, UnreadableInputError
from stormgrid.io.storage.files import decode_text, read_bytes_or_member
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import redact

KEYS = ("mtl.txt", "mtl.json", "mtl.xml")
_MOST_MB = 1
# A Level-2 file repeats these keys with other values, so they are looked up by group.
_RESCALING = ("LEVEL1_RADIOMETRIC_RESCALING", "RADIOMETRIC_RESCALING")

Groups = dict[str, dict[str, str]]


@dataclass(frozen=True)
class Mtl:
    name: str
    groups: Groups

    def get(self, key: str, groups: tuple[str, ...] | None = None) -> str | None:
        for group in groups or self.groups:
            if value := self.groups.get(group, {}).get(key):
                return value
        return None

    def number(self, key: str, groups: tuple[str, ...] | None = None) -> float:
        try:
            value = float(self.get(key, groups) or "")
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            message = f"The MTL file {self.name} has no number for {key}. Download it again."
            raise UnreadableInputError(message, self.name)
        return value

    @property
    def time(self) -> datetime | None:
        day, time = self.get("DATE_ACQUIRED"), self.get("SCENE_CENTER_TIME")
        try:
            return datetime.fromisoformat(f"{day}T{time}")
        except ValueError:
            return None

    def rescaling(self, quantity: str, band_number: str) -> tuple[float, float]:
        """The scale and offset from Level-1 digital numbers to RADIANCE or to REFLECTANCE."""
        scale = self.number(f"{quantity}_MULT_BAND_{band_number}", _RESCALING)
        offset = self.number(f"{quantity}_ADD_BAND_{band_number}", _RESCALING)
        if quantity == "RADIANCE":
            return scale, offset
        sun = math.sin(math.radians(self.number("SUN_ELEVATION")))
        if sun <= 0:
            raise InputError(
                f"{self.name} is of a night scene, which has no reflectance. Remove it."
            )
        return scale / sun, offset / sun

    def thermal_constants(self, band_number: str) -> tuple[float, float]:
        k1, k2 = (self.number(f"{k}_CONSTANT_BAND_{band_number}") for k in ("K1", "K2"))
        return k1, k2


def read_mtl(href: str, access: Access) -> Mtl:
    name = redact(href)
    data = read_bytes_or_member(access.link(href), "MTL file", _MOST_MB)
    return parse_mtl(decode_text(data, f"The MTL file {name}"), name)


def parse_mtl(text: str, name: str) -> Mtl:
    text = text.strip()
    parse = {"{": _from_json, "<": _from_xml}.get(text[:1], _from_text)
    try:
        groups = parse(text)
    except (ValueError, AttributeError, RecursionError, ElementTree.ParseError):
        groups = {}
    if not any(groups.values()):
        raise UnreadableInputError(f"{name} is not a Landsat MTL file. Download it again.", name)
    return Mtl(name, groups)


def _from_text(text: str) -> Groups:
    groups: Groups = {}
    current = None
    for line in text.splitlines():
        key, _, value = (part.strip().strip('"') for part in line.partition("="))
        if key == "GROUP":
            current = groups.setdefault(value, {})
        elif value and key != "END_GROUP" and current is not None:
            current[key] = value
    return groups


def _from_json(text: str) -> Groups:
    (root,) = json.loads(text).values()
    return {name: {key: str(value) for key, value in group.items()} for name, group in root.items()}


def _from_xml(text: str) -> Groups:
    if "<!DOCTYPE" in text:  # an MTL has none, and entities can expand without bound
        raise ValueError
    root = ElementTree.fromstring(text)
    return {group.tag: {entry.tag: (entry.text or "").strip() for entry in group} for group in root}
