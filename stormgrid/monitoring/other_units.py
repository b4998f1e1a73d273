"""Find results that were typed in another unit than their heading's, such as µg/L for mg/L."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stormgrid.errors import listing, warn
from stormgrid.loads.units import concentration_unit, is_counted

LIKE_ANOTHER_UNIT = 100  # times off the prediction; real sites lie within about ten
_DOUBTFUL = 30  # from here on, a thousandfold slip is the nearer explanation
_OF_BACTERIA = 1_000  # at one site, since their real counts do lie a hundred times off


def without_other_units(
    pollutant: str, samples: pd.DataFrame, predicted: Mapping[str, float]
) -> pd.DataFrame:
    """One pollutant's samples, less those too far from their site's prediction to be believed.

    A site is judged by its median, so that it neither hides behind the others nor spoils them.
    """
    if samples.empty:
        return samples
    site, side = samples["site"], samples["censored"]
    logs = np.log(samples["value"].astype(float) / site.map(predicted))
    # Limits judge a site that has nothing else, if they put it beyond the prediction.
    is_telling = (side == 0) | (~site.isin(site[side == 0]) & (side * logs > 0))
    off = logs[is_telling].groupby(site).median()
    limit = np.log(LIKE_ANOTHER_UNIT)
    if is_counted(pollutant) and not abs(logs[side == 0].median()) > limit:
        limit = np.log(_OF_BACTERIA)

    def described(found: pd.Series) -> str:
        worst = str(found.abs().idxmax())
        return (
            f"The samples of {pollutant} at {listing(found.index, most=5)} are far from the table: "
            f"about {np.exp(found[worst]) * predicted[worst]:.3g} {concentration_unit(pollutant)} "
            f"at {worst!r}, where it gives {predicted[worst]:.3g}."
        )

    if len(wrong := off[off.abs() > limit]):
        warn(
            f"{described(wrong)} That looks like a mistake of units, so they are not used. "
            "Check them against the unit in their heading."
        )
    is_kept = ~site.isin(wrong.index)
    if is_counted(pollutant):
        return samples[is_kept]
    if len(doubtful := off[off.abs().between(np.log(_DOUBTFUL), limit)]):
        warn(f"{described(doubtful)} They are used, but check them for a mistake of units.")
    if (is_stray := is_kept & ~site.isin(doubtful.index) & (side >= 0) & (logs > limit)).any():
        lines = ", ".join(map(str, samples["line"][is_stray][:5]))
        warn(
            f"Some samples of {pollutant} at {listing(site[is_stray].unique(), most=5)} are over "
            f"{LIKE_ANOTHER_UNIT} times the table's value, unlike the rest there. That looks like "
            f"a mistake of units, so they are not used. Check the lines, starting with {lines}."
        )
    return samples[is_kept & ~is_stray]
