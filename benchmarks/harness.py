"""Timing two things against each other, fairly."""

import math
import os
import platform
import time
import tracemalloc
from typing import NamedTuple


class Result(NamedTuple):
    row: int
    work: str
    peer: str
    ours: float  # seconds
    theirs: float
    target: float  # The least ratio of their time to ours
    check: str  # How accurate our answer was
    accurate: bool
    memory: float  # Our peak, in bytes

    @property
    def ratio(self):
        return self.theirs / self.ours

    @property
    def met(self):
        return self.accurate and self.ratio >= self.target


def race(*calls, seconds=2.0, warm=True, turn=0.15):
    """The best time and the last result of each call. They take turns, so noise hits all alike.

    Each repeats for `turn` seconds, which lets the caches and the threads of the call
    before it settle.
    """
    results = [call() if warm else None for call in calls]
    best, end, rounds = [math.inf] * len(calls), time.perf_counter() + seconds, 0
    while rounds < 1 or time.perf_counter() < end:
        rounds += 1
        for i, call in enumerate(calls):
            turn_end, repeats = time.perf_counter() + turn, 0
            while repeats < 1 or time.perf_counter() < turn_end:
                start = time.perf_counter()
                results[i] = call()
                best[i], repeats = min(best[i], time.perf_counter() - start), repeats + 1
    return best, results


def peak_memory(call):
    """The most bytes that NumPy held at once for the call. Compiled kernels allocate nothing."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def seconds(value):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size or unit == "µs":
            return f"{float(f'{value / size:.3g}'):g} {unit}"


def megabytes(value):
    return f"{value / 2**20:.0f} MB" if value >= 10 * 2**20 else f"{value / 2**20:.2g} MB"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def hardware():
    import numba
    import numpy
    import scipy
    from llvmlite.binding import get_host_cpu_name

    return (
        f"{len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count()} "
        f"cores of {platform.machine()} ({get_host_cpu_name()}), {platform.system()}, Python "
        f"{platform.python_version()}, NumPy {numpy.__version__}, SciPy {scipy.__version__}, "
        f"Numba {numba.__version__}"
    )
