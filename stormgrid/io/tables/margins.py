"""The rows of a table that are not records: units under the header, and totals."""

import re
import unicodedata

from stormgrid.errors import InputError
from stormgrid.io.names import normalise_name

_AMOUNT = (
    r"(?:[kmnuμ]|mc)?g|lbs?|t|tons?|tonnes?|cfus?|mpn|col(?:onies)?|counts?|org\w*|no|#|[uμm]s"
)
_PER = r"(?: ?[np])?(?: ?/ ?|[ _]per[ _]|[ _.·])(?:100 ?ml|[mdc]?l|lit\w+|c?m|ha|ac|k[gm])"
_UNIT = re.compile(
    rf"(?:{_AMOUNT}){_PER}(?![a-z]{{4}}).{{0,12}}|[mnuμ]gl?|pp[mbt]|%|pct|percent|[nf]tu|cfu|mpn"
    r"|kg|lbs?|mm|cm|m|in|inch(?:es)?|ft|ha|acres?|(?:k?m|ft)\^?[23]|(?:decimal )?deg(?:rees)?|°.?"
)
_NO_UNIT = re.compile(
    r"[-.\u2013\u2014]*|n/?a|none|units?:?|unitless|dimensionless|fraction|ratio|share"
    r"|0 ?(?:-|\u2013|to) ?10{0,2}"
    r"|0/1|text|string|integer|number|code|name|id|pixels|count|date|[ymd]{1,4}[-/.][ymd].*"
)
_TOTAL = re.compile(
    r"(?:(?:grand|sub|overall|column|row)_?)?(?:totals?|sum|totale|totaal|summe|gesamt|suma)"
    r"(?:_(?:area|all|of_.*|all_.*|general|ha|acres))?|all_(?:classes|land_uses)"
)
_AVERAGE = re.compile(r"(?:area_)?(?:weighted_|overall_)?(?:mean|average|avg|median)|overall")


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(normalise_name(label)) is not None


def is_summary(label: str) -> bool:
    """Whether a label heads a row of totals or of averages."""
    return is_total(label) or _AVERAGE.fullmatch(normalise_name(label)) is not None


def is_row_of_units(header: list[str], cells: list[str]) -> bool:
    """Whether a row holds units or dashes, and no figure. Never so beside a column of units."""
    if any(re.fullmatch(r"(result_)?units?|uom", normalise_name(name)) for name in header):
        return False
    texts = [_plain(cell) for cell in cells]
    others = [text for text in texts if not _UNIT.fullmatch(text) and not _NO_UNIT.fullmatch(text)]
    says_so = any(map(_UNIT.fullmatch, texts)) or texts[0].rstrip("s:") == "unit"
    return not others or (says_so and not any(re.search(r"\d", text) for text in others))


def with_unit(heading: str, cell: str, subject: str) -> str:
    """The heading, with the unit that stands under it in brackets."""
    unit = cell.strip("()[] ")
    if _NO_UNIT.fullmatch(_plain(cell)):
        return heading
    name = _plain(heading)
    endings = (name[gap.end() :].strip("([") for gap in re.finditer(r"[ _,(\[]+", name))
    own = next(filter(_UNIT.fullmatch, endings), None)
    if own is None:
        return f"{heading} ({unit})"
    if _one_spelling(own) != _one_spelling(_plain(cell)):
        raise InputError(
            f"{subject} has the unit {unit!r} under {heading!r}, which names another. Keep one."
        )
    return heading


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:200]).casefold().strip("()[] ")


def _one_spelling(unit: str) -> str:
    unit = re.sub(r"percent|pct|%", "pct", unit).replace("μ", "u")
    unit = re.sub(r"per|[\W_]|(?<=l)-1", "", unit).removesuffix("l")
    return {"ppm": "mg", "ppb": "ug"}.get(unit, unit)
