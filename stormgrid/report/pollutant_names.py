"""Pollutants' short names, spelled out."""

from stormgrid.io.names import normalise_name

_KNOWN = {
    "tss": ("total suspended solids", "the soil and grit that cloud water and smother stream beds"),
    "tp": ("total phosphorus", "a nutrient that feeds algae in lakes and rivers"),
    "tn": ("total nitrogen", "a nutrient that feeds algae, above all in coastal water"),
    "tkn": ("total Kjeldahl nitrogen", "the nitrogen in ammonia and organic matter"),
    "no2_3": ("nitrite and nitrate", "the dissolved nitrogen that algae take up readily"),
    "bod": ("biochemical oxygen demand", "the oxygen that rotting matter takes from water"),
    "bod5": ("biochemical oxygen demand", "the oxygen that rotting matter takes from water"),
    "cod": ("chemical oxygen demand", "a measure of all the organic matter in water"),
    "cu": ("copper", "a metal that harms fish"),
    "pb": ("lead", "a toxic metal"),
    "zn": ("zinc", "a metal that harms fish"),
    "o_g": ("oil and grease", "which come mostly from vehicles"),
    "fecal_coliform": ("fecal coliform", "bacteria that point to sewage or animal waste"),
}


def spelled_out(pollutant: str) -> str:
    """A pollutant's full name, such as "total phosphorus (TP)". An unknown name is kept."""
    key = normalise_name(pollutant)
    if key not in _KNOWN:
        return pollutant
    name = _KNOWN[key][0]
    return name if normalise_name(name) == key else f"{name} ({pollutant})"


def meaning(pollutant: str) -> str | None:
    return _KNOWN.get(normalise_name(pollutant), (None, None))[1]
