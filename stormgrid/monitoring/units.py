"""The units of samples: concentrations with their chemical form, and depths and volumes."""

import re
from functools import cache

from stormgrid.io.names import normalise_name
from stormgrid.loads.headings import concentration_factor
from stormgrid.monitoring.names import Analyte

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

_MM = {"mm": 1.0, "millimeter": 1.0, "cm": 10.0, "in": 25.4, "inch": 25.4, "inche": 25.4}
_M3 = {
    **dict.fromkeys(("m3", "cubicmeter"), 1.0),
    **dict.fromkeys(("l", "liter"), 1e-3),
    **dict.fromkeys(("ft3", "cf", "cuft", "cubicfeet", "cubicft"), 0.3048**3),
    **dict.fromkeys(("gal", "gallon", "usgal", "usgallon"), 3.785411784e-3),
    **dict.fromkeys(("acft", "af", "acreft", "acrefeet", "acrefoot"), 43_560 * 0.3048**3),
}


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


def water_unit(quantity: str, unit: str) -> tuple[str, float] | None:
    """For `rain` or `runoff` in a unit: its column among the storms, and the factor to it."""
    key = normalise_name(unit).replace("_", "").removesuffix("s")
    key = key.replace("metre", "meter").replace("litre", "liter")
    if key in _MM:
        return f"{quantity}_mm", _MM[key]
    if key in _M3 and quantity == "runoff":
        return "runoff_m3", _M3[key]
    return None
