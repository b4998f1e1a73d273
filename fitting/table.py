"""Fits every part of the table, and writes it as TOML."""

import json
import textwrap

from fitting.cleaning import gauged_storms, samples
from fitting.concentration import fit_concentration
from fitting.rows import runoff_shares, table_rows, typical_imperviousness
from fitting.runoff import fit_runoff

POLLUTANTS = ("TSS", "TP", "TN", "TKN", "NO2_3", "BOD", "COD", "Cu", "Pb", "Zn", "fecal_coliform")
SOURCES = (
    "Urban concentrations, imperviousness, runoff and all spreads: fitted to the National "
    "Stormwater Quality Database (Pitt, Maestre and the reporting agencies; "
    "Geosyntec/water-quality-datasets, commit 80fcb58). Concentrations are flow-weighted means for "
    "the years from 1990 on.",
    "NLCD's developed classes: the middle of each class's range of imperviousness, and the mix of "
    "land uses at the monitored sites in that range, without freeways.",
    "The database has no forest, shrub, grassland, farmland or wetland. Their TN, TP, BOD and TSS "
    "are Model My Watershed's (WikiWatershed/tr-55, commit 654b1ef6), with an assumed uncertainty "
    "of 70 %. Wetlands take the TSS of forest, and ice takes all four of its values.",
    "For their other pollutants, and for barren land, urban open land stands in, with an assumed "
    "uncertainty of 100 %. It probably overstates the metals and bacteria of wild land. TN is "
    "split into TKN and NO2_3 as on open land.",
    "Curve numbers: TR-55's (USDA 1986) composite of paving and open space in good condition for "
    "urban rows, and Model My Watershed's for the others. Water yields no runoff.",
)


def fit_table(sites, storms, pollutants=POLLUTANTS, sweeps=2000):
    """The text of a table that is fitted to these sites alone."""
    storms = storms[storms.site.isin(sites.index)]
    runoff = fit_runoff(sites, gauged_storms(sites, storms))
    shares = runoff_shares(sites, runoff.coefficient(typical_imperviousness(sites)))
    fits = {
        pollutant: fit_concentration(samples(sites, storms, pollutant), sites.place, shares, sweeps)
        for pollutant in pollutants
    }
    return _toml(runoff, fits, table_rows(sites, shares, runoff, fits))


def _toml(runoff, fits, rows):
    lines = [
        "# Written by `python -m fitting`. Change that script, and not this file.",
        "sources = [",
        *(f"    {json.dumps(source)}," for source in SOURCES),
        "]",
        "standard_legend = true",
        "missing_codes = [0]",
        f"runoff_line = [{_value(runoff.intercept)}, {_value(runoff.slope)}]",
        "",
        "[spreads]  # standard deviations of natural logarithms",
        f"runoff = {_spread(runoff.spread)}  # {runoff.n_sites} sites",
        *(f"{name} = {_spread(fit.spread)}  # {_about(name, fit)}" for name, fit in fits.items()),
        "",
        "[columns]  # means in mg/L, and fecal_coliform in CFU/100 mL",
        *(_column(name, values) for name, values in rows.items()),
    ]
    return "\n".join(lines) + "\n"


def _about(pollutant, fit):
    early = "" if pollutant == "Pb" else f", x {fit.early_factor:.1f} before 1990"
    return f"{fit.n_sites} sites, {fit.n_samples} storms{early}"


def _spread(spread):
    levels = ", ".join(f"{level} = {value:.2f}" for level, value in spread._asdict().items())
    return f"{{ {levels} }}"


def _column(name, values):
    cells = textwrap.fill(", ".join(map(_value, values)), 96)
    return f"{name} = [\n{textwrap.indent(cells, '    ')},\n]"


def _value(value):
    return json.dumps(value) if isinstance(value, str) else f"{float(f'{value:.3g}'):g}"
