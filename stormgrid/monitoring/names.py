"""Pollutants, their units and chemical forms, and sites, however a laboratory spells them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

from stormgrid.io.names import normalise_name
from stormgrid.loads.units import concentration_factor

TOTAL, DISSOLVED = "total", "dissolved"

# Without the words "total" and "dissolved", which give the fraction.
_SPELLINGS = {
    "TP": "p, phosphorus, phosphorous, phos, phosphorus mixed forms, phosphate phosphorus",
    "TN": "n, nitrogen, nitrogen mixed forms, nutrient nitrogen, "
    "nitrogen mixed forms nh3 nh4 organic no2 no3",
    "TKN": "kjeldahl nitrogen, kjeldahl n, nitrogen kjeldahl, kjeldahl nitrogen organic n nh3",
    "NO2_3": "nox, nox n, no3 2, no2 no3, no3 no2, no2 no3 n, no3 no2 n, nitrate nitrite, "
    "nitrite nitrate, nitrate nitrite n, nitrite nitrate n, nitrate nitrite nitrogen, "
    "nitrite nitrate nitrogen, nitrogen nitrate nitrite, inorganic nitrogen nitrate nitrite",
    "NO3": "nitrate, no3 n, nitrate n, nitrate nitrogen",
    "NO2": "nitrite, no2 n, nitrite n, nitrite nitrogen",
    "NH3": "nh4, nh3 n, nh4 n, ammonia, ammonium, ammonia n, ammonia nitrogen, ammonia ammonium",
    "orthophosphate": "ortho p, op, po4 p, srp, reactive phosphorus",
    "TSS": "ss, suspended solids, solids suspended",
    "BOD": "bod5, bod 5 day, 5 day bod, biochemical oxygen demand, "
    "biological oxygen demand, biochemical oxygen demand 5 day, "
    "biochemical oxygen demand standard conditions",
    "COD": "chemical oxygen demand, chemical oxygen demand high level, "
    "chemical oxygen demand low level",
    "oil_grease": "o g",
    "fecal_coliform": "fc, fecal coliforms, faecal coliform, faecal coliforms, coliform fecal",
    "e_coli": "escherichia coli",
    "enterococci": "enterococcus",
    "Cd": "cadmium",
    "Cl": "chloride",
    "Cr": "chromium",
    "Cu": "copper",
    "Fe": "iron",
    "Hg": "mercury",
    "Ni": "nickel",
    "Pb": "lead",
    "Zn": "zinc",
}
_SUBSTANCES = {
    re.sub("[ _]", "", spelling.casefold()): substance
    for substance, spellings in _SPELLINGS.items()
    for spelling in (substance, *spellings.split(","))
}
_ABBREVIATIONS = {
    "dp": "dissolved_p",
    "tdp": "dissolved_p",
    "tdn": "dissolved_n",
    "tds": "dissolved_solids",
}
_DISSOLVED_WORDS = {"dissolved", "diss", "dis", "soluble", "sol", "filtered", "filterable"}
_TOTAL_WORDS = {"total", "tot", "recoverable", "unfiltered"}
_IDLE_WORDS = {"and", "plus", "emc", "conc", "concentration"}
# Nitrate and nitrite pass any filter, and suspended solids are what a filter holds back.
_OTHER_FRACTIONS = {
    "NO2_3": (DISSOLVED,),
    "NO3": (DISSOLVED,),
    "NO2": (DISSOLVED,),
    "TSS": (DISSOLVED, "suspended", "non_filterable", "non_filterable_particle"),
}

# The share of the element in the mass of each form that a result may be given as.
_NITROGEN = {"n": 1.0, "no3": 14.007 / 62.004, "no2": 14.007 / 46.005}
_NITROGEN |= {"nh3": 14.007 / 17.031, "nh4": 14.007 / 18.039}
_PHOSPHORUS = {"p": 1.0, "po4": 30.974 / 94.971}
_FORMS = dict.fromkeys(("TN", "TKN", "NO2_3", "NO3", "NO2", "NH3"), _NITROGEN)
_FORMS |= dict.fromkeys(("TP", "orthophosphate"), _PHOSPHORUS)
_FORM = r"(NO[23]|NH[34]|PO4|N|P)"
_FORM_PATTERNS = (
    rf"[\s_,]*[(\[]as[ _]?{_FORM}[)\]]",  # nitrate (as N)
    rf"(?:^|[\s_,]+)as[ _]?{_FORM}(?![a-z\d+])",  # mg/l as N
    rf"(?<=/l)[ -]{_FORM}(?=[)\]]|$)",  # mg/l NO3
    rf"(?<=[muµμ]g)[ -]?{_FORM}(?= ?/)",  # mg N/L
)


class Analyte(NamedTuple):
    """What was measured. Two names mean the same if their analytes are equal."""

    substance: str
    fraction: str = TOTAL


@cache
def analyte(name: str, fraction: str = "") -> Analyte:
    """What a name means. `fraction` is the cell of a column of fractions, where there is one."""
    text = normalise_name(name.partition("***retired")[0])
    words = _ABBREVIATIONS.get(text, text).split("_")
    key = "".join(w for w in words if w not in _DISSOLVED_WORDS | _TOTAL_WORDS | _IDLE_WORDS)
    substance = _SUBSTANCES.get(key, key)
    part = DISSOLVED if _DISSOLVED_WORDS & set(words) else _fraction(fraction)
    return Analyte(substance, TOTAL if part in _OTHER_FRACTIONS.get(substance, ()) else part)


def _fraction(cell: str) -> str:
    text = normalise_name(cell)
    words = set(text.split("_"))
    if text in ("d", "total_dissolved") or text.split("_")[0] in _DISSOLVED_WORDS:
        return DISSOLVED
    if text in ("", "t", "na", "n_a", "none") or words <= _TOTAL_WORDS | {"field", "lab"}:
        return TOTAL
    return text


def is_known(name: str) -> bool:
    return analyte(name).substance in _SPELLINGS


def is_fraction(text: str) -> bool:
    return set(normalise_name(text).split("_")) <= _DISSOLVED_WORDS | _TOTAL_WORDS


def site_finder(sites: Sequence[str]) -> Callable[[str], str | None]:
    """A function that gives the one site that a cell can mean, or else None."""
    ever_looser = (str, _without_case, _without_punctuation, _as_number)
    indexes = [(key, _index(sites, key)) for key in ever_looser]

    @cache
    def find(cell: str) -> str | None:
        for key, index in indexes:
            if key(cell) and (found := index.get(key(cell))):
                return found[0] if len(found) == 1 else None
        return None

    return find


def _index(sites: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    index: dict[str, list[str]] = {}
    for site in dict.fromkeys(map(str, sites)):
        index.setdefault(key(site), []).append(site)
    return index


def _without_case(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_punctuation(name: str) -> str:
    """A name without its marks, save between digits, since outfall 1.2 is not outfall 12."""
    text = re.sub(r"(?<!\d)_|_(?!\d)", "", normalise_name(name))
    return text if re.search(r"[^\d_]", text) else ""


def _as_number(name: str) -> str:
    match = re.fullmatch(r"0*(\d+)([.,]0{1,2})?", name.strip())
    return match[1] if match else ""


def split_form(text: str) -> tuple[str, str]:
    """`mg/l as N` as `mg/l` and `n`. The form is blank where none is stated."""
    for pattern in _FORM_PATTERNS:
        if match := re.search(pattern, text, re.IGNORECASE):
            return (text[: match.start()] + text[match.end() :]).strip(), match[1].casefold()
    return text, ""


@cache
def sample_factor(measured: Analyte, unit: str, form: str = "") -> float | None:
    """What turns a result into mg/L, or CFU/100 mL. None if the unit or the form does not fit.

    Nutrients are weighed as their element, and are taken to be so where no form is stated.
    """
    unit, form_in_unit = split_form(unit)
    factor = concentration_factor(measured.substance, unit)
    form = form_in_unit or split_form(form)[1] or form.casefold()
    if factor is None or not form or measured.substance not in _FORMS:
        return factor
    share = _FORMS[measured.substance].get(form)
    return None if share is None else factor * share
