"""Which samples and which runoff depths can be used. No rule looks at a prediction."""

import numpy as np
import pandas as pd
from scipy.stats import median_abs_deviation

METALS = ("Cu", "Pb", "Zn")
NOT_COMPOSITE = ("FF", "grab", "IS")
GAUGE_ERROR = 1.25  # runoff may exceed the rain by this factor through measurement alone


def samples(sites, storms, pollutant, strict=True):
    """The storms with a usable `value`, which is a detection limit where `is_censored`.

    Without `strict`, treated sites and doubtful metals are kept, to show what those rules do.
    """
    value, is_censored = _values(storms, pollutant)
    keep = value.notna()
    if pollutant != "fecal_coliform":  # bacteria are always sampled by grab
        keep &= ~storms.timing.isin(NOT_COMPOSITE)
    if pollutant == "Pb":
        keep &= ~storms.is_early
    if strict:
        keep &= ~storms.site.map(_is_treated(sites))
    if strict and pollutant in METALS:
        keep &= ~storms.site.map(has_doubtful_metals(sites, storms))
    return storms.assign(value=value, is_censored=is_censored)[keep]


def _values(storms, pollutant):
    value = storms[pollutant]
    is_censored = storms.not_detected.str.contains(rf"\b{pollutant}\b")
    if pollutant == "fecal_coliform":
        return value.clip(lower=1), is_censored | (value == 0)
    if pollutant == "TN":
        parts = [_values(storms, part) for part in ("TKN", "NO2_3")]
        neither_found = parts[0][1] & parts[1][1]
        total = sum(part.mask(below & ~neither_found, part / 2) for part, below in parts)
        return value.fillna(total), is_censored.where(value.notna(), neither_found)
    return value, is_censored


def _is_treated(sites):
    """Sampled below a pond or the like. The table is of runoff before treatment."""
    return sites.controls.notna() & ~sites.controls.isin(["WP_in_watershed", "Channel_Weir"])


def has_doubtful_metals(sites, storms):
    """Sites of a programme whose copper and zinc are both under a quarter of the usual.

    Their solids and nutrients are ordinary, so these look like slips of unit or dissolved metals.
    """
    programme = sites.place + sites.database
    metals = storms[["Cu", "Zn"]]
    medians = metals.groupby(storms.site.map(programme)).median()
    is_low = (medians < metals.median() / 4).all(axis=1)
    return programme.isin(is_low.index[is_low])


def gauged_storms(sites, storms, strict=True):
    """The storms whose rain and runoff were both measured. Without `strict`, all with both."""
    storms = storms.dropna(subset=["rain_mm", "runoff_mm"])
    if not strict:
        return storms
    is_partial = (storms.event_type.str.upper() == "3H") | (storms.runoff_flag == "3H")
    storms = storms[~is_partial & (storms.runoff_flag != "E_Base")]
    ratio = storms.runoff_mm / storms.rain_mm
    by_site = ratio.groupby(storms.site)
    has_wrong_area = by_site.transform("median") > 1
    is_modelled = (by_site.transform("size") >= 10) & (by_site.transform(_log_deviation) < 0.1)
    is_one_inlet = storms.site.map(_shares_its_area(sites))
    return storms[(ratio <= GAUGE_ERROR) & ~has_wrong_area & ~is_modelled & ~is_one_inlet]


def _log_deviation(ratios):
    return median_abs_deviation(np.log(ratios), scale="normal")


def _shares_its_area(sites):
    """Inlets of one practice each list its whole catchment, so their depths are too small."""
    key = pd.DataFrame({"place": sites.place, "area": sites.area_m2.round(-2)})
    of_practices = key[(sites.database == "BMP") & sites.area_m2.notna()]
    return of_practices.duplicated(keep=False).reindex(sites.index, fill_value=False)
