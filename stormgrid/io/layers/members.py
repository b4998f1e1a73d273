"""Which file of an archive, or of a folder, a layer means."""

import re
from collections import defaultdict
from itertools import chain, islice
from pathlib import Path

from stormgrid.errors import InputError, listing
from stormgrid.io.layers.layer import Layer
from stormgrid.io.scratch import current_scope
from stormgrid.io.storage import archives
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import is_url, redact
from stormgrid.io.unpacking import local_copy

_RASTER = re.compile(
    r"(\.(tiff?|img|bil|bsq|bip|asc|flt|nc4?|vrt|jp2|grd|rst|sdat|dem|hgt)|/hdr\.adf)(\.gz)?$",
    re.IGNORECASE,
)
_HIDDEN = re.compile(r"(^|[/\\])(\.[^./\\]|__MACOSX)")
_MONTH = re.compile(r"(?<=\d{4})(0[1-9]|1[0-2])(?!\d)|(?<!\d)(0?[1-9]|1[0-2])(?!\d)")


def raster_members(layer: Layer, role: str) -> dict[str, str]:
    """The links of an archive's or a folder's rasters, by name."""
    members = all_members(layer, role) or {}
    return {name: link for name, link in members.items() if _RASTER.search(f"/{name}")}


def all_members(layer: Layer, role: str, depth: int = 1) -> dict[str, str] | None:
    """The links of all the files in an archive or a folder. None if the layer is neither."""
    href = str(layer.path)
    name = redact(href).lower()
    if not is_url(href) and not archives.split_member(href):
        href = str(require_file(href, role, folder_too=True))
    if name.endswith(".zip"):
        with archives.opened_zip(local_copy(href, Access(), current_scope())) as zipped:
            links = {each: archives.zip_member_link(href, each) for each in zipped.namelist()}
    elif name.endswith(archives.SUFFIXES) and not is_url(href):
        links = {link.partition("}/")[2]: link for link in archives.list_members(Path(href))}
    elif not is_url(href) and Path(href).is_dir():
        levels = (Path(href).glob("/".join("*" * level)) for level in range(1, depth + 1))
        files = islice(chain.from_iterable(levels), archives.MOST_MEMBERS)
        links = {file.relative_to(href).as_posix(): str(file) for file in files}
    else:
        return None
    return {name: link for name, link in sorted(links.items()) if not _HIDDEN.search(name)}


def choose_members(members: dict[str, str], layer: Layer, role: str) -> list[str]:
    """Choose the raster that `layer` names, or the only one, or twelve months in order."""
    subject = f"The {role} {layer.name}"
    if len(members) == 1:
        return list(members.values())
    if layer.layer is not None:
        wanted = layer.layer.casefold()
        for forms in (lambda n: [n], lambda n: [Path(n).name, Path(n).name.partition(".")[0]]):
            named = [link for name, link in members.items() if wanted in forms(name.casefold())]
            if len(named) == 1:
                return named
    elif months := _twelve_months(list(members)):
        return [members[name] for name in months]
    raise InputError(
        f"{subject} holds the rasters {listing(members)}. Name one of them with `layer`, as in "
        f'{{ path = "...", layer = "{next(iter(members))}" }}.'
    )


def _twelve_months(names: list[str]) -> list[str]:
    """Names that differ only by a number from 1 to 12, if there is just one such set."""
    sets: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for name in names:
        for month in _MONTH.finditer(name):
            sets[name[: month.start()], name[month.end() :]][int(month[0])] = name
    years = [months for months in sets.values() if len(months) == 12]
    if len(years) != 1 or len(names) > 13:  # PRISM adds the year's total as a thirteenth
        return []
    return [name for _, name in sorted(years[0].items())]
