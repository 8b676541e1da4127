"""What the benchmarks share: the data folder, timing, and Markdown tables."""

import argparse
import pathlib
import re
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np


def run_sections(description, sections):
    """Call the chosen functions of the data folder, or all of them."""
    names = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(names)}")
    parser.add_argument("--data", type=pathlib.Path, help="a folder that holds data/ and problems/")
    arguments = parser.parse_args()
    for name in arguments.sections or names:
        print(f"\n## {name}\n", flush=True)
        names[name](arguments.data)


def timed(function, budget=1.0):
    """The least wall time of as many calls as fit in the budget, and the result."""
    times = []
    while (sum(times) < budget and len(times) < 7) or (
        len(times) == 1 and times[0] < 4
    ):  # it may have compiled
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def raced(functions, budget=2.0):
    """The least wall time of each function. They take turns, so that a busy spell slows them alike."""
    times = {name: [] for name in functions}
    for turn in range(15):
        for name, function in functions.items():
            if not turn or sum(times[name]) < budget:
                start = time.perf_counter()
                function()
                times[name].append(time.perf_counter() - start)
    return {name: min(seconds) for name, seconds in times.items()}


def in_new_process(function, *arguments):
    """The result of a call, and the peak memory of the process that made it, in GB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def _with_peak(function, arguments):
    # getrusage would count the parent's peak too. This file exists on Linux only.
    result, status = function(*arguments), pathlib.Path("/proc/self/status")
    return result, int(
        re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]
    ) / 1e6 if status.exists() else np.nan


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def print_table(header, rows):
    """Print the rows as they come, and return them."""
    kept = []
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        kept.append(row)
        print_row(row)
    return kept


def print_row(row):
    print(f"| {' | '.join(f'{x:.3g}' if isinstance(x, float) else str(x) for x in row)} |", flush=True)
