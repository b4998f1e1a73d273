"""What each column of a coefficient table holds, going by its heading."""

import re

from stormgrid.errors import listing, nearest, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.read import Table
from stormgrid.loads.units import concentration_factor, is_count, is_counted, split_unit

_SPELLINGS: dict[str, tuple[str, ...]] = {
    "code": ("code", "lucode"),
    "name": ("name",),
    "impervious": ("impervious", "imperviousness"),
    "runoff_coefficient": ("runoff_coefficient", "runoffcoefficient", "runoff_coeff"),
    "curve_number": ("curve_number", "cn"),
    "is_connected": ("is_connected",),
} | {f"{kind}_{soil}": (f"{kind}_{soil}",) for kind in ("rc", "pe", "cn") for soil in "abcd"}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings}
# QNSPECT's, OpenNSPECT's and a GIS's headings, for a table that has no `code` or `lucode`.
_STAND_INS = {
    "code": ("lc_value", "value", "lulc", "lulc_code", "lu_code", "gridcode"),
    "name": ("lc_name", "classname", "class_name"),
}
_REMARKS = re.compile(
    r"description|sources?|notes?|comments?|id|fid|oid|objectid|shape_(length|leng|area)"
)
_OF_NSPECT = re.compile(
    r"c_factor|cover_?factor|w_wl|wet(land)?(_?check)?|lc(type|class)id|coeff\d"
)
_OF_INVEST = re.compile(
    r"kc(_\d+)?|usle_[cp]|(load|eff|crit_len|proportion_subsurface|load_type)(_subsurface)?_[np]"
    r"|root_depth|lulc_veg|c_(above|below|soil|dead)|shade|albedo|green_area|building_intensity"
    r"|sedret_eff|(nesting|floral_resources)_.*|habitat|urban_nature|native_veg"
)
_OTHER_QUANTITY = re.compile(
    r"(.*_)?(area|acres?|hectares?|pixels|cells|count|percent|pct|share|ratio|factor|index|weight"
    r"|coeff?|coefficient|slope|depth|length|width|height|elevation|density|population|cost|price"
    r"|loads?|loading|export|yield|rate|removal|efficiency|eff|retention|roughness|mannings?"
    r"|rain(fall)?|precip(itation)?|runoff|volume|infiltration|imperv(ious(ness)?)?|canopy|year"
    r"|temp(erature)?|turbidity|conductivity|conductance|code|id|class|rank|order|samples"
    r"|sd|std|stdev|buildup|washoff|lai|ndvi|ksat)(_.*)?"
    r"|ph|red|green|blue|alpha|opacity|histogram|value|gridcode|lulc|level|group|type|category"
    r"|x|y|lat(itude)?|lon(gitude)?|rv|rc|cn_?\w{1,3}|et|pet"
)
_OTHER_UNIT = re.compile(  # at the end of a heading: a load, a size, or a content of soil
    r".+_(kg|lbs?|t|tons?|tonnes?|ha|ac|k?m2|m3|ft2?|mm|cm|m|in|yr|year|day|[nf]tu|[uμm]s_cm|deg_?c"
    r"|kgha|lbac|(kg|lbs?|[mμu]?g)_?(per_)?(ha|ac|acre|k?m_?2)(_.*)?)(_1)?"
)
_UNIT_WITHIN = re.compile(r"(?i)(.+?)[ _(]+([nuµμ]g[ _/]?l|ppb)\)?[ _]+(?!cv$)([a-z]+)")
_UNUSUAL_UNIT = re.compile(
    r"(?i)(.+?)[ _]+((?:[mnuµμ]?(?:mol|eq)|pg|lbs?)[ _/]?(?:l|m3|gal|ft3)"
    r"|[muµμ]?g[ _/](?:dl|100ml))"
)
_POLLUTANT = re.compile(
    r"(.*_)?(t?ss|[tv][dsv]s|ssc|t[dk]?[np]|[dt]?i[np]|[sd]rp|op|n|p|no[23x]\w*|nh[34]\w*|po4|so4"
    r"|c?bod\d?|cod|[td]oc|cu|pb|zn|cd|cr|ni|hg|as|fe|al|mn|cl|pahs?|pcbs?|tph|oil|grease|solids"
    r"|sediment|nitr\w+|\w*phosph\w+|ammoni\w+|lead|zinc|copper|cadmium|chromium|nickel|mercury"
    r"|arsenic|iron|chloride)(_.*)?"
)


def roles(header: list[str]) -> list[str | None]:
    """The part that each column plays, apart from the pollutants."""
    keys = list(map(heading_key, header))
    found = [_ROLES.get(key) for key in keys]
    if "code" not in found:
        for role, spellings in _STAND_INS.items():
            if role not in found and (given := [key for key in spellings if key in keys]):
                found[keys.index(given[0])] = role
    return found


def heading_key(heading: str) -> str:
    return normalise_name(split_unit(heading)[0])


def usual_heading(heading: str) -> str:
    """The heading, with any unit that a coefficient table leaves half said written out."""
    if re.fullmatch(r"(?i)(%|pct|percent)[ _]?imperv[a-z]*|imperv[a-z]*[ _](pct|percent)", heading):
        return "impervious (%)"
    # mg N/L, and mg/L as N, are masses of the element, as its loads will be.
    heading = re.sub(r"(?<=[mnuµμ]g)[ _-]?[NP](?=[ _/][lL]\b)|(?<=g/[lL]) as [NP]\b", "", heading)
    if match := _UNIT_WITHIN.fullmatch(heading):
        return f"{match[1]}_{match[3]} ({match[2]})"
    if match := _UNUSUAL_UNIT.fullmatch(heading):  # in brackets, it cannot pass for mg/L
        return f"{match[1]} ({match[2]})"
    match = re.fullmatch(r"(?i)(.+?)[ _(\[]+(?:cfu|mpn|per[ _]100[ _]?ml)[)\]]?", heading)
    return f"{match[1]} (CFU/100 mL)" if match and not split_unit(heading)[1][4:] else heading


def is_from_nspect(header: list[str]) -> bool:
    return any(_OF_NSPECT.fullmatch(heading_key(heading)) for heading in header)


def pollutant_columns(table: Table) -> list[int]:
    """The columns that hold concentrations. A warning names each that is left out or in doubt."""
    header, keys = table.header, list(map(heading_key, table.header))
    rest = [at for at, role in enumerate(roles(header)) if not role]
    rest = [at for at in rest if not _REMARKS.fullmatch(keys[at]) and not keys[at].endswith("_cv")]
    if any(keys[at].startswith("emc_") for at in rest):  # InVEST ignores all other columns
        stated = [at for at in rest if _says_so(header[at]) and f"emc_{keys[at]}" not in keys]
        rest = [at for at in rest if keys[at].startswith("emc_") or at in stated]
    if texts := [at for at in rest if table.is_text(at)]:
        unused = listing(header[at] for at in texts)
        warn(f"{table.subject} has text under {unused}, so that is not read as a pollutant.")
    rest = [at for at in rest if at not in texts]
    others = [at for at in rest if _is_other_quantity(header[at])]
    unknown = [at for at in rest if at not in others and not _is_recognised(header[at])]
    if "lucode" in keys and any(map(_OF_INVEST.fullmatch, keys)):  # shared between its models
        others, unknown = sorted(others + unknown), []
    if left_out := [header[at] for at in others if not _OF_NSPECT.fullmatch(keys[at])]:
        warn(
            f"{table.subject} has {listing(left_out, most=20)}, left out as not concentrations. "
            "A load is runoff times concentration, so a rate such as kg/ha cannot be used. "
            "If a column does hold a concentration, end its heading with that unit, as in (mg/L)."
        )
    _warn_of_unknown(table.subject, [header[at] for at in unknown])
    return [at for at in rest if at not in others]


def _says_so(heading: str) -> bool:
    """Whether the heading gives the unit of a concentration."""
    unit = split_unit(heading)[1]
    return bool(unit) and (is_count(unit) or concentration_factor("", unit) is not None)


def _is_other_quantity(heading: str) -> bool:
    if _says_so(heading):
        return False
    key, unit = heading_key(heading), split_unit(heading)[1]
    if unit == "%" or (unit.upper() != "NTU" and _OTHER_UNIT.fullmatch(normalise_name(heading))):
        return True
    if key.startswith("emc_") or unit.upper() == "NTU" or is_counted(key.removesuffix("_load")):
        return key.endswith("_load")
    return any(kind.fullmatch(key) for kind in (_OF_NSPECT, _OF_INVEST, _OTHER_QUANTITY))


def _is_recognised(heading: str) -> bool:
    key = heading_key(heading)
    is_named = key.startswith("emc_") or is_counted(key) or _POLLUTANT.fullmatch(key)
    return bool(is_named or split_unit(heading)[1])


def _warn_of_unknown(subject: str, headings: list[str]) -> None:
    meant = {name: nearest(name, ("impervious", "runoff_coefficient")) for name in headings}
    for name, role in meant.items():
        if role:
            warn(f"{subject} has the column {name!r}, read as a pollutant. Is it {role!r}?")
    if plain := [name for name, role in meant.items() if not role]:
        warn(
            f"{subject} has {listing(plain)}, read as concentrations in mg/L. End such a heading "
            "with its unit, as in (mg/L), or remove the column if it is no pollutant."
        )
