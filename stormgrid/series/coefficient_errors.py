"""What the errors of a table and a runoff method do to a change in percent.

An error that scales all land alike leaves a percentage alone. One that scales a part of the load,
such as what paving adds or what forest sheds, moves it, unless that part changed as the whole did.
"""

from dataclasses import replace

import numpy as np

from stormgrid.loads.model import LoadModel
from stormgrid.loads.runoff import CURVE_NUMBER, TABLE, SiteInputs, usual_method
from stormgrid.loads.spread import lognormal_bounds
from stormgrid.series.built import impervious_of_classes
from stormgrid.zonal.sums import ZonalSums

# The standard deviation, over the methods "fitted", "impervious", "morgan" and "simple", of the
# logarithm of what full paving adds to the runoff, as a multiple of unpaved ground's.
PAVING_DEVIATION = 0.75


def paved_shares(sums: ZonalSums, model: LoadModel) -> np.ndarray:
    """The share of each entry's runoff that its paving adds to that of unpaved ground.

    A method that is no formula in imperviousness is taken to follow the table's usual line.
    """
    runoff, crosswalk = model.runoff, model.crosswalk
    impervious = impervious_of_classes(crosswalk)[sums.of_class]
    if runoff.reads_impervious or (runoff.estimated_by and runoff.method_of_estimates != TABLE):
        of_pixels = sums.layers["impervious"] / sums.area_m2
        impervious = np.where(np.isnan(of_pixels), impervious, of_pixels)
    is_line = runoff.method not in (TABLE, CURVE_NUMBER)
    method = runoff.method if is_line else usual_method(runoff.table, is_measured=True)
    line = replace(runoff, method=method, rain_days=None, wet_days=None, estimated_by=None)
    rows = crosswalk.row_indices[sums.of_class]
    unpaved, own = (line.ratio(rows, SiteInputs(0, impervious=impervious * n)) for n in (0, 1))
    return np.asarray((own - unpaved) / np.where(own > 0, own, 1), float)


def parts_of_load(sums: ZonalSums, model: LoadModel) -> ZonalSums:
    """The `load` of each class, and then as one more class what paving adds to them all."""
    of_classes = replace(sums, layers={"load": sums.layers["load"]})
    paved = {"load": sums.layers["load"] * paved_shares(sums, model)}
    beyond = np.full(len(sums.zone), len(model.crosswalk.legend))
    return ZonalSums.merged([of_classes, replace(sums, of_class=beyond, layers=paved)])


def margins_of_coefficients(
    parts: ZonalSums, n_zones: int, concentration: np.ndarray, cv: np.ndarray
) -> np.ndarray:
    """How far (down, up) each zone's change may lie, if its baseline is held where it is.

    `parts` has the layers `baseline` and `change` of one pollutant, by the classes of
    `parts_of_load`. Each part is scaled in turn to the ends of its 90 % interval, and the effects
    add in squares. Classes with one concentration and one `cv` of it share their error.
    """
    figures = np.nan_to_num([concentration, cv])
    distinct, group = np.unique(figures, axis=1, return_inverse=True)
    variances = np.append(np.log1p(distinct[1] ** 2), PAVING_DEVIATION**2)
    groups = np.append(group, distinct.shape[1])
    parts = ZonalSums.merged([replace(parts, of_class=groups[parts.of_class])])
    of_part = parts.layers["baseline"], parts.layers["change"]
    is_class, zone = parts.of_class < distinct.shape[1], parts.zone % (n_zones + 1)
    baseline, change = (parts.per_zone(own * is_class, n_zones)[zone] for own in of_part)
    share = of_part[0] / np.where(baseline > 0, baseline, np.inf)
    variance = variances[parts.of_class]
    added = np.array(lognormal_bounds(np.exp(variance / 2), variance)) - 1
    effects = added * (of_part[1] - share * change) / (1 + added * share)
    ends = effects.min(axis=0), effects.max(axis=0)
    return np.sqrt([parts.per_zone(end**2, n_zones) for end in ends])
