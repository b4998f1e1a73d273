"""Fill a page's template. Everything is escaped, the embedded JSON included."""

from datetime import date
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from stormgrid._version import __version__
from stormgrid.report.numbers import figure, percent, rounded


@cache
def _templates() -> jinja2.Environment:
    folders = ("report/templates", "stages")  # the shared parts, and then each stage's own
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader("stormgrid", each) for each in folders])
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    templates.filters |= {"figure": figure, "percent": percent, "rounded": rounded}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates


def fill_template(template: str, **values: Any) -> Markup:
    values = {"today": date.today().isoformat(), "version": __version__} | values
    return Markup(_templates().get_template(template).render(values))


def render(template: str, **values: Any) -> bytes:
    return fill_template(template, **values).encode(errors="replace")
