"""Fill a page's template. Everything is escaped, the embedded JSON included."""

from datetime import date
from functools import cache
from typing import Any

import jinja2

from stormgrid._version import __version__
from stormgrid.report.numbers import figure, percent, rounded


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("stormgrid.report", "page")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    templates.filters |= {"figure": figure, "percent": percent, "rounded": rounded}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates


def render(template: str, **values: Any) -> bytes:
    values.setdefault("today", date.today().isoformat())
    page = _templates().get_template(template).render(version=__version__, **values)
    return page.encode(errors="replace")
