"""The unit of each pollutant, and the units in headings such as `Cu (µg/L)` or `Ecoli_cfu_100ml`.

Most pollutants are weighed, but bacteria are counted. Concentrations are held in the unit that
gives a load when it is multiplied by megalitres: mg/L for kilograms, and thousands per litre for
billions. So one formula serves both.
"""

import re
import unicodedata

from stormgrid.io.names import normalise_name

KG_PER_LB, HA_PER_ACRE = 0.45359237, 0.40468564224
_BACTERIA = re.compile(r"coliform|(^|_)e_?coli|escherichia|enterococc|streptococc|bacteria")
_HELD_PER_CFU_100_ML = 0.01

_MG_PER_L = {"ppm": 1.0, "ppb": 1e-3, "gl": 1e3, "mgl": 1.0, "ngl": 1e-6, "gm3": 1.0, "mgm3": 1e-3}
_MG_PER_L |= {"kgm3": 1e3, "mgml": 1e3, "ugml": 1.0, "μgml": 1.0, "ngml": 1e-3}
_MG_PER_L |= dict.fromkeys(("μgl", "ugl", "mcgl", "μg", "ug", "mcg"), 1e-3)
_MG_PER_L |= {"mg": 1.0, "ng": 1e-6}
_PER_100_ML = {"100ml": 1.0, "dl": 1.0, "ml": 100.0, "l": 0.1}

_PER = r"[ _./]*(?:per[ _]*)?"
_INVERSE = r"(?:[ _^]?-1)?"
_MASS = rf"pp[mb]|(?:[kmnuµμ]|mc)?g{_PER}(?:m?l|lit(?:er|re)|m[3³]|m-3){_INVERSE}"
_BARE_MASS = r"(?:[nuµμ]|mc)g|(?-i:mg)"  # per litre is understood; Mg is magnesium
_COUNT = (
    r"(?:cfus?|mpn|col(?:onies)?|counts?|org(?:anisms|s)?|no|#)"
    rf"{_PER}(?P<volume>100[ _]*ml|[md]?l|lit(?:er|re)){_INVERSE}"
)


def is_counted(pollutant: str) -> bool:
    return _BACTERIA.search(normalise_name(pollutant)) is not None


def load_column(pollutant: str) -> str:
    """The column of a pollutant's total, which those of its interval and its yield begin with."""
    return f"{pollutant}_billion_cfu" if is_counted(pollutant) else f"{pollutant}_kg"


def load_unit(pollutant: str) -> str:
    return "billion CFU" if is_counted(pollutant) else "kg"


def concentration_unit(pollutant: str) -> str:
    """The unit in which users give and see a pollutant's concentration."""
    return "CFU/100 mL" if is_counted(pollutant) else "mg/L"


def held_per_unit(pollutant: str) -> float:
    """What one `concentration_unit` is held as."""
    return _HELD_PER_CFU_100_ML if is_counted(pollutant) else 1.0


def split_unit(heading: str) -> tuple[str, str]:
    """`Cu (µg/L)` as its name and its unit, which is "" if the heading has none."""
    heading = _plain(heading)
    match = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", heading) or re.fullmatch(
        rf"(.+?)[\s_,]+(%|{_MASS}|{_BARE_MASS}|{_COUNT})", heading, re.IGNORECASE
    )
    return (match[1], match[2].strip()) if match else (heading, "")


def concentration_factor(pollutant: str, unit: str) -> float | None:
    """What turns a value in `unit` into the pollutant's `concentration_unit`.

    No unit means that one. The result is None if the unit is unknown, or is a mass for bacteria or
    a count for anything else.
    """
    if not unit.strip():
        return 1.0
    return _count_factor(unit) if is_counted(pollutant) else _mass_factor(unit)


def is_count(unit: str) -> bool:
    return _count_factor(unit) is not None


def _mass_factor(unit: str) -> float | None:
    return _MG_PER_L.get(re.sub(r"(?<=l)_?1$|per|_|it(er|re)", "", normalise_name(_plain(unit))))


def _count_factor(unit: str) -> float | None:
    match = re.fullmatch(_COUNT, _plain(unit).strip(), re.IGNORECASE)
    return _PER_100_ML[re.sub(r"[ _]|it(er|re)", "", match["volume"].lower())] if match else None


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:200]).replace("\u2212", "-")
