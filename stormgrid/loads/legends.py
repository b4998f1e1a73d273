"""The published legends, and which of them a map's numbers are in.

23 is a town in NLCD, and a forest in CORINE. The map's names for its classes help to tell.
"""

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import resources

from stormgrid.errors import check_choice, listing
from stormgrid.io.names import normalise_name
from stormgrid.landuse.clues import Clues

NLCD = "nlcd"
OWN = "own"  # a legend that nobody published: no code is joined by its number
LEGENDS = (NLCD, "nlcd-1992", "corine", "worldcover", "c-cap", "io-lulc")

_SPELLINGS = {"ccap": "c-cap", "nlcd1992": "nlcd-1992", "esa-worldcover": "worldcover"}
_FILLERS = {"", "and", "or", "of", "land", "area", "areas"}
_STEM = 5  # letters: publishers differ in plurals and endings
_COVERS = {
    "water": "water|lake|river|sea$|ocean|pond|reservoir|stream|lagoon|estuaries|aquatic",
    "ice": "ice$|snow|glacier",
    "built": "develop|urban|built|resid|hous|commerc|industr|road|transport|imperv|settle|airport",
    "bare": "bare|barren|rock|sand|sediment|beach|quarr|mine|shore",
    "trees": "forest|wood|tree|conifer|decid|evergreen",
    "low plants": "shrub|scrub|heath|grass|herb|range|meadow|pasture|hay$|tundra",
    "farm": "crop|agri|farm|cultiv|arable|orchard|vine|rice|pasture|hay$|fallow",
    "wetland": "wetland|marsh|swamp|bog|mangrove|flooded",
}

_FILL_VALUES = {-32768, -9999, -128, -1, 0, 127, 250, 255, 65535}
_ALASKAN = {51, 72, 73, 74}  # NLCD's, though no table has their rows
_ICE = 12  # rare in NLCD, and common in other legends
_FOREST = 41
_MOST_OWN_CODES = 2
_MANY_CLASSES = 8  # a map of so many would hold one that only the later NLCD has
_ALIKE = 0.5  # the least likeness of two names for one class
_MOSTLY_ALIKE = 0.6  # the least mean likeness of a map's names and its legend's


@dataclass(frozen=True)
class KnownLegend:
    key: str
    title: str
    names: dict[int, str]
    rows: dict[int, str]  # each code's row in the table nlcd
    missing: list[int]  # codes for "no data"
    file_name: str = ""  # a pattern for the names that its publisher gives to files
    telling_from: int | None = None  # lower codes are in too many legends to tell this one
    onto: dict[str, dict[str, str]] = field(default_factory=dict)

    def holds(self, code: int) -> bool:
        return code in self.rows or code in self.missing


def legend_key(given: str) -> str:
    key = normalise_name(given).replace("_", "-")
    return check_choice(_SPELLINGS.get(key, key), (*LEGENDS, OWN), "legend")


@cache
def known_legend(key: str) -> KnownLegend:
    file = resources.files("stormgrid.loads") / "crosswalks" / f"{key}.toml"
    document = tomllib.loads(file.read_text(encoding="utf-8"))
    classes = {code: each for each in document.pop("classes") for code in each["codes"]}
    names = {code: each["name"] for code, each in classes.items()}
    rows = {code: each["row"] for code, each in classes.items()}
    return KnownLegend(key, names=names, rows=rows, **document)


def likeness(first: str, second: str) -> float:
    """Score two names: 1 for the same words in any order, less if one adds words, and else 0."""
    fewer, more = sorted((_stems(first), _stems(second)), key=len)
    return len(fewer) / len(more) if fewer and fewer <= more else 0


def covers(name: str) -> set[str]:
    """The broad kinds of land that an English name speaks of."""
    words = normalise_name(name).split("_")
    return {kind for kind, start in _COVERS.items() if any(re.match(start, w) for w in words)}


def contradict(first: str, second: str) -> bool:
    """Whether both names are understood, and are of different kinds of land."""
    one, other = covers(first), covers(second)
    return bool(one and other and not one & other)


def _stems(name: str) -> set[str]:
    words = set(normalise_name(name).split("_")) - _FILLERS
    return {word.removesuffix("s")[:_STEM] for word in words if not word.isdecimal()}


@dataclass(frozen=True)
class Reading:
    """How a map's numbers are read."""

    legend: KnownLegend | None  # None if no number may be trusted
    names: Mapping[int, str] = field(default_factory=dict)  # the map's own
    remark: str = ""  # a doubt about the legend, or why there is none
    is_stated: bool = False
    is_by_names: bool = False

    def row_of(self, code: int) -> str | None:
        """The row of the table nlcd, unless the map's own name for the code speaks against it."""
        legend, name = self.legend or known_legend(NLCD), self.names.get(code, "")
        if code not in legend.rows:
            return None
        is_confirmed = likeness(name, legend.names[code]) >= (_ALIKE if self.legend else 1)
        is_trusted = self.legend is not None and (self.is_stated or not self.disputes(code))
        return legend.rows[code] if is_confirmed or is_trusted else None

    def disputes(self, code: int) -> bool:
        return _disputes(self.names.get(code, ""), code, self.legend or known_legend(NLCD))


def identify(
    codes: Collection[int], clues: Clues, given: Mapping[int, str], stated: str | None = None
) -> Reading:
    """Find a map's legend by what is `stated`, or else by its names, or else by its codes.

    `given` has the names of the rows that the user chose for some of the codes.
    """
    names = {code: name for code, name in clues.names.items() if code not in _FILL_VALUES}
    if stated is not None:
        return _as_stated(legend_key(stated), names)
    seen = {*(codes if clues.is_counted else ()), *clues.codes} - _FILL_VALUES
    if legend := _by_names(names):
        return Reading(legend, names, is_by_names=legend.key != NLCD)
    nlcd = known_legend(NLCD)
    disputed = [code for code, name in names.items() if _disputes(name, code, nlcd)]
    n_confirmed = sum(likeness(names.get(c, ""), name) >= _ALIKE for c, name in nlcd.names.items())
    if disputed and (len(disputed) > _MOST_OWN_CODES or len(disputed) >= n_confirmed):
        code = disputed[0]
        why = f"The map calls {code} {names[code]!r}, which in NLCD is {nlcd.names[code]!r}."
        return Reading(None, names, why)
    if not seen:
        return Reading(nlcd, names, _doubt_of_unseen(given))
    legend, remark = _by_codes(seen, names | dict(given), given.keys(), clues.file_name)
    return Reading(legend, names, remark)


def _as_stated(key: str, names: Mapping[int, str]) -> Reading:
    if key == OWN:
        return Reading(None, names, f'`legend` is "{OWN}".', is_stated=True)
    legend, remark = known_legend(key), ""
    if disputed := [code for code, name in names.items() if _disputes(name, code, legend)]:
        code = disputed[0]
        remark = (
            f'`legend` is "{key}", where {code} is {legend.names[code]!r}, but the map calls it '
            f"{names[code]!r}. Check `legend`, or map the code under [land_use.classes]."
        )
    return Reading(legend, names, remark, is_stated=True)


def _disputes(name: str, code: int, legend: KnownLegend) -> bool:
    if not name or code not in legend.rows or likeness(name, legend.names[code]) >= _ALIKE:
        return False
    is_another_class = any(likeness(name, other) == 1 for other in legend.names.values())
    return is_another_class or contradict(name, f"{legend.names[code]} {legend.rows[code]}")


def _by_names(names: Mapping[int, str]) -> KnownLegend | None:
    def mean_likeness(legend: KnownLegend) -> float:
        pairs = [(n, legend.names.get(c, "")) for c, n in names.items() if c not in legend.missing]
        return sum(likeness(*pair) for pair in pairs) / max(len(pairs), 1)

    best = max(map(known_legend, LEGENDS), key=mean_likeness)  # NLCD wins a tie
    return best if mean_likeness(best) >= _MOSTLY_ALIKE else None


def _by_codes(
    seen: set[int], meanings: Mapping[int, str], mapped: Collection[int], file_name: str
) -> tuple[KnownLegend | None, str]:
    nlcd = known_legend(NLCD)
    fitting = [each for each in map(known_legend, LEGENDS[1:]) if all(map(each.holds, seen))]
    native = seen & nlcd.rows.keys()
    foreign = seen - native - (set() if fitting else _ALASKAN)
    rivals = [
        each
        for each in fitting
        if not any(_is_other_land(meanings.get(code, ""), code, each) for code in foreign)
    ]
    for each in rivals:
        if re.search(each.file_name, normalise_name(file_name)):
            return each, _taken_for(each, f"its codes and its name, {file_name}")
    if not foreign:
        return nlcd, _doubt_of_native(seen, rivals)
    telling = [each for each in rivals if _is_told_by(seen, each)]
    if len(telling) == 1:
        return telling[0], _taken_for(telling[0], f"its codes, {listing(sorted(seen))}")
    not_nlcd = f"The map holds {listing(sorted(foreign))}, which NLCD does not have."
    if rivals:
        not_nlcd += f" Its legend may be its own, though its codes are in {_either(rivals)}."
    is_few = len(foreign) <= _MOST_OWN_CODES
    # Nearly any NLCD map has forest, farms or wetland, which other legends number lower.
    is_nlcd_with_own = is_few and foreign <= set(mapped) and max(native, default=0) >= _FOREST
    native_per_foreign = 3 if rivals and not is_nlcd_with_own else 1 if is_few else 2
    if len(native) < native_per_foreign * len(foreign):
        return None, not_nlcd
    if fitting or _ICE in native or not is_few:
        return nlcd, f"{not_nlcd} {_joined_as_nlcd(native - set(mapped))}"
    return nlcd, ""


def _is_other_land(meaning: str, code: int, legend: KnownLegend) -> bool:
    if code in legend.missing:
        return bool(covers(meaning))
    return contradict(meaning, f"{legend.names[code]} {legend.rows[code]}")


def _is_told_by(seen: set[int], legend: KnownLegend) -> bool:
    """Whether codes single out a legend. Anyone might number classes 1, 2, 3 or 10, 20, 30."""
    is_counting = seen == set(range(10, 10 * len(seen) + 1, 10))
    lowest = legend.telling_from
    return lowest is not None and min(seen) >= lowest and len(seen) >= 3 and not is_counting


def _doubt_of_native(seen: set[int], rivals: list[KnownLegend]) -> str:
    """A remark if the codes are all NLCD's, as a small clip's are, but are an odd set for NLCD."""
    is_odd = {
        "worldcover": len(seen) > 1,  # only wetlands
        "nlcd-1992": len(seen) >= _MANY_CLASSES,
        "c-cap": _ICE in seen,  # ice, with no rock or plants
        "corine": _ICE in seen and bool(seen & {21, 22, 23, 24}),
    }
    if likely := [each for each in rivals if is_odd.get(each.key)]:
        return f"The map's codes are all in {_either(likely)} too. {_joined_as_nlcd(seen)}"
    return ""


def _doubt_of_unseen(given: Mapping[int, str]) -> str:
    foreign = given.keys() - known_legend(NLCD).rows.keys() - _FILL_VALUES
    fitting = any(all(map(known_legend(key).holds, foreign)) for key in LEGENDS[1:])
    if len(foreign) <= _MOST_OWN_CODES and not (foreign and fitting):
        return ""
    return (
        f"`classes` names {listing(sorted(foreign))}, which NLCD does not have, and the map has "
        "not been read yet. Any other code is joined as NLCD's. Set `legend` to say which it is in."
    )


def _joined_as_nlcd(codes: set[int]) -> str:
    return (
        f'Its codes {listing(sorted(codes))} are joined as NLCD\'s. Set legend = "{NLCD}" under '
        f'[land_use] if that is right, and else name its legend, or "{OWN}".'
    )


def _taken_for(legend: KnownLegend, evidence: str) -> str:
    return (
        f"The map is taken to be {legend.title}, from {evidence}. Set legend = "
        f'"{legend.key}" under [land_use] if that is right, and else name its legend, or "{OWN}".'
    )


def _either(legends: list[KnownLegend]) -> str:
    return " and in ".join(f'{each.title} (legend = "{each.key}")' for each in legends)
