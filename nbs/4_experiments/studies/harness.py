"""Tables of results: how the experiments are run, resumed and recorded.

Every figure in `4_experiments` is drawn from a small table in `4_experiments/results`, with one line of JSON for each
run: its settings, what was measured, and the hardware. A run whose settings are already in the table is not repeated,
so an experiment that is stopped loses at most the run under way. Delete a table to measure it afresh.
"""

import json
import platform
import re
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import psutil
from numpy.typing import ArrayLike
from scipy import stats

from reabc_nb.inputs._checks import ABCWarning, available_cores
from reabc_nb.results._files import PathLike
from reabc_nb.results._fit import Fit

Row = dict[str, Any]


def hardware() -> str:
    """The processor, the cores that this process may use, and the compiler."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{named[1] if named else platform.machine()}, {available_cores()} core(s), numba {numba.__version__}"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return float(f"{value:.6g}") if isinstance(value, float) else value


class Study:
    """A table of results in the file `path`."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    def rows(self) -> list[Row]:
        """The runs so far."""
        return [json.loads(line) for line in self.path.read_text().splitlines()] if self.path.exists() else []

    def run(self, measure: Callable[..., Row], **settings: Any) -> Row:
        """The row for `measure(**settings)`, which is called only if the table lacks one."""
        wanted = {name: _plain(value) for name, value in settings.items()}
        for row in self.rows():
            if all(name in row and row[name] == value for name, value in wanted.items()):
                return row
        row = wanted | {name: _plain(value) for name, value in measure(**settings).items()} | {"hardware": hardware()}
        with self.path.open("a") as file:
            file.write(json.dumps(row) + "\n")
        return row


# Most runs are one fit. Its warnings go into the table, and its memory is the largest growth of the process, read
# every 20 ms.
def measure_fit(sampler: Callable[..., Fit], *arguments: Any, schedule: bool = False, **options: Any) -> Row:
    """Run a sampler, and return the figures of its fit; with `schedule`, each level's too."""
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss] * 2

    def watch() -> None:
        while not finished.wait(0.02):
            sizes[1] = max(sizes[1], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        with warnings.catch_warnings(action="ignore", category=ABCWarning):
            fit = sampler(*arguments, progress=False, **options)
    finally:
        finished.set()
    variances = [value for value in fit.history["log_likelihood_variance"] if not np.isnan(value)]
    row = {"reached": fit.tolerance, "mean": fit.mean(), "sd": fit.std(), "log_evidence": fit.log_evidence}
    row |= {"seconds": fit.seconds, "simulations": fit.n_simulations, "levels": len(fit.history)}
    row |= {"stop_reason": fit.stop_reason, "warnings": len(fit.warnings), "variance": (variances or [np.nan])[-1]}
    row |= {"peak_mb": sizes[1] / 1e6, "growth_mb": (sizes[1] - sizes[0]) / 1e6}
    if schedule:
        kept = np.unique(np.linspace(0, len(fit.history) - 1, min(len(fit.history), 60)).round().astype(int))
        row |= {"at_level": kept + 1, "at_seconds": fit.timings[kept], "at_tolerance": fit.history["tolerance"][kept]}
        row |= {"at_mean": fit.history["mean"][kept, 0]}
    return row


# A figure that sums up some runs comes with a 95% interval, from SciPy's bias-corrected bootstrap of those runs. Most
# verdicts compare two arms by a ratio, and an interval that holds 1 means that the runs cannot tell them apart.
def with_interval(statistic: Callable[..., float], *samples: ArrayLike) -> str:
    """`statistic(*samples)` and its 95% interval, as text. The samples are independent of each other."""
    arrays = [np.asarray(sample, float) for sample in samples]
    low, high = stats.bootstrap(arrays, statistic, n_resamples=2000, random_state=0).confidence_interval
    return f"{statistic(*arrays):.3g} ({low:.3g} to {high:.3g})"


def ratio(statistic: Callable[..., float], top: ArrayLike, bottom: ArrayLike) -> str:
    """The same, for a statistic of one sample over that of another."""
    return with_interval(lambda a, b: statistic(a) / statistic(b), top, bottom)


def spread(values: ArrayLike) -> float:
    """The standard deviation of a sample."""
    return float(np.std(np.asarray(values), ddof=1))


def rms(errors: ArrayLike) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(errors))))
