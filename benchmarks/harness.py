"""Timing and reporting that the benchmarks share."""

import time


def best_seconds(contenders, rounds=7):
    """Each function's best time. They take turns, so that a busy moment hits all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, function in contenders.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def verdict(ratio, target):
    return f"{ratio:6.1f}x  (target {target}x: {'met' if ratio >= target else 'MISSED'})"
