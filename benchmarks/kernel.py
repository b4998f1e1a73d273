"""BayesNetClassifier.predict beside CategoricalNB.predict, on one thread and synthetic pixels."""

import numpy as np
from harness import best_seconds, verdict
from sklearn.naive_bayes import CategoricalNB
from sklearn.preprocessing import KBinsDiscretizer
from threadpoolctl import threadpool_limits

from stormgrid import BayesNetClassifier

N_PIXELS, N_BANDS, N_CLASSES, N_SAMPLES = 4_000_000, 6, 7, 20_000


def synthetic_pixels():
    """Correlated 16-bit counts over Landsat's range, in random order."""
    rng = np.random.default_rng(0)
    classes = rng.integers(N_CLASSES, size=N_PIXELS)
    means = rng.uniform(9_000, 20_000, (N_CLASSES, N_BANDS))
    noise = rng.normal(0, 1_500, (N_PIXELS, 1)) + rng.normal(0, 1_500, (N_PIXELS, N_BANDS))
    return (means[classes] + noise).clip(1, 65_535).astype(np.uint16), classes


def main():
    by_row, classes = synthetic_pixels()
    by_column = np.asfortranarray(by_row)
    floats = by_column.astype(np.float32)
    network = BayesNetClassifier(structure="tan").fit(by_row[:N_SAMPLES], classes[:N_SAMPLES])
    gappy = floats.copy(order="F")
    gappy[:, next(n.parent for n in network.network_.nodes if n.parent is not None)] = np.nan

    binner = KBinsDiscretizer(15, encode="ordinal", quantile_method="linear")
    bins = binner.fit(by_row[:N_SAMPLES]).transform(by_row).astype(np.int64)
    bins_by_column = np.asfortranarray(bins)
    peer = CategoricalNB().fit(bins[:N_SAMPLES], classes[:N_SAMPLES])

    seconds = best_seconds(
        {
            "CategoricalNB, C order": lambda: peer.predict(bins),
            "CategoricalNB, F order": lambda: peer.predict(bins_by_column),
            "TAN, uint16, C order": lambda: network.predict(by_row),
            "TAN, uint16, F order": lambda: network.predict(by_column),
            "TAN, float32": lambda: network.predict(floats),
            "TAN, float32, a parent missing": lambda: network.predict(gappy),
        }
    )
    baseline = min(time for name, time in seconds.items() if name.startswith("Categorical"))
    for name, time in seconds.items():
        ratio = verdict(baseline / time, 20) if "uint16" in name else f"{baseline / time:6.1f}x"
        print(f"{name:32}{N_PIXELS / time / 1e6:8.1f} Mpx/s {ratio}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
