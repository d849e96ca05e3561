"""An analyst's weekly refit of a seasonal epidemic, whose hidden counts are filtered."""

import time

import numpy as np
from numpy.random import Generator
from scipy import stats

from reabc_nb import Fit, infer

from .harness import Row

PEOPLE = 500_000
TRUTH = {"r0": 1.8, "amplitude": 0.15, "noise": 0.05, "reported": 0.2, "dispersion": 40.0}
PRIOR = {
    "r0": stats.uniform(1, 3),
    "amplitude": stats.uniform(0, 0.5),
    "noise": stats.halfnorm(scale=0.2),
    "reported": stats.uniform(0.02, 0.8),
    "dispersion": stats.lognorm(1, scale=20),
}


def reports(
    r0: float, amplitude: float, noise: float, reported: float, dispersion: float, weeks: int, rng: Generator
) -> np.ndarray:
    """Each week's cases are infected by the last week's. Immunity lasts for a year on average."""
    susceptible, ill = 270_000, 3000
    counts = np.empty(weeks)
    for week in range(weeks):
        transmission = r0 * (1 + amplitude * np.cos(2 * np.pi * week / 52)) * rng.lognormal(0, noise)
        ill = rng.binomial(susceptible, 1 - np.exp(-transmission * (ill + 20) / PEOPLE))
        susceptible += rng.binomial(PEOPLE - susceptible, 1 / 52) - ill
        counts[week] = rng.negative_binomial(dispersion, dispersion / (dispersion + reported * ill + 0.1))
    return counts


def timed_fit(counts: np.ndarray, seed: int, start: Fit | None = None) -> tuple[Fit, Row]:
    """A fit of these counts, from the plain function on, and its figures."""
    began = time.perf_counter()
    options = {"prior": PRIOR, "observed": counts, "args": {"weeks": len(counts)}}
    fit = infer(reports, **options, start=start, seed=seed, progress=False)
    row = {"seconds": time.perf_counter() - began, "simulations": fit.n_simulations, "ess": fit.ess.min()}
    row |= {"carried": "carried on" in fit.summary(), "warnings": len(fit.warnings)}
    return fit, row | {"mean": fit.mean(), "sd": fit.std(), "log_evidence": fit.log_evidence}


def refit(weeks: int, new_weeks: int, seed: int) -> Row:
    """The figures of a fit of all the weeks from the prior, and of one that starts from a fit of all but the new."""
    counts = reports(**TRUTH, weeks=weeks, rng=np.random.default_rng(seed))
    earlier, _ = timed_fit(counts[:-new_weeks], seed)
    fits = {"cold": timed_fit(counts, seed + 1000), "warm": timed_fit(counts, seed + 1000, earlier)}
    return {f"{kind}_{name}": value for kind, (_, row) in fits.items() for name, value in row.items()}


def week_by_week(weeks: int, refits: int, seed: int) -> Row:
    """The figures of a run of refits, each of which adds one week to the last, and starts from it."""
    counts = reports(**TRUTH, weeks=weeks + refits, rng=np.random.default_rng(seed))
    fit, first = timed_fit(counts[:weeks], seed)
    rows = [first]
    for week in range(weeks + 1, weeks + refits + 1):
        fit, row = timed_fit(counts[:week], seed + week, fit)
        rows.append(row)
    return {name: [row[name] for row in rows] for name in ("seconds", "ess", "carried", "warnings")}
