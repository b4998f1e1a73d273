"""Find the bands of Sentinel-2 and HLS, which catalogs list as `B02`, `B02_10m` or `blue`."""

import re
from collections.abc import Iterable, Mapping

from stormgrid.catalog.sources import Listed

_NUMBER = re.compile(
    r"(?:^|[._/-])(?P<number>b\d\d?|b8a|scl|fmask)(?:_(?P<metres>\d0)m)?(?:\.tiff?|\.jp2)?$",
    re.IGNORECASE,
)


def by_band_number(listed: Mapping[str, Listed], numbers: Mapping[str, str]) -> dict[str, Listed]:
    """The listed bands, with each of `numbers` under its name.

    A key that is a number counts first, then a common name, then a band's own name or its file's.
    The broad `nir` stands in for `nir08` only if nothing else does.
    """
    by_key = _finest(listed.items())
    by_name = _finest((str(band.fields.get("name")), band) for band in listed.values())
    by_file = _finest((band.href.partition("?")[0], band) for band in listed.values())
    named = {k: band for k, band in listed.items() if k != "nir08" or band is not listed.get("nir")}
    found = dict(listed)
    for name, number in numbers.items():
        choices = by_key.get(number), named.get(name), by_name.get(number), by_file.get(number)
        if band := next(filter(None, choices), None):
            found[name] = band
    if "nir08" not in found and "b8a" in numbers.values() and "b08" in by_key:
        found["nir08"] = found["nir"] = by_key["b08"]
    return found


def _finest(labelled: Iterable[tuple[str, Listed]]) -> dict[str, Listed]:
    """The finest band of each number. Level-2A holds most of them at 10, 20 and 60 m."""
    matches = [(match, band) for label, band in labelled if (match := _NUMBER.search(label))]
    found: dict[str, Listed] = {}
    for match, band in sorted(matches, key=lambda pair: pair[0]["metres"] or ""):
        found.setdefault(re.sub(r"^b(\d)$", r"b0\1", match["number"].lower()), band)
    return found
