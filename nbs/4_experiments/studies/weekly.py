"""An analyst's weekly refit of a seasonal epidemic, whose hidden counts are filtered."""

import time

import numpy as np
from numpy.random import Generator
from scipy import stats

from reabc_nb import Fit, Model, infer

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
WEEKS, NEW_WEEKS = 104, 2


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


def timed_fit(weeks: int, seed: int, start: Fit | None = None) -> tuple[Fit, Row]:
    """A fit of the first so many weeks, on one thread, and its figures."""
    counts = reports(**TRUTH, weeks=WEEKS, rng=np.random.default_rng(0))[:weeks]
    began = time.process_time()
    model = Model.from_simulator(reports, prior=PRIOR, observed=counts, args={"weeks": weeks})
    model.log_likelihood(TRUTH, particles=1)
    ready = time.process_time()
    fit = infer(model, start=start, seed=seed, workers=1, max_seconds=600, progress=False)
    row = {"set_up": ready - began, "cpu_seconds": time.process_time() - began, "simulations": fit.n_simulations}
    row |= {"in_answer": fit._draws["sizes"].sum(), "ess": fit.ess.min(), "warnings": len(fit.warnings)}
    return fit, row | {"mean": fit.mean(), "sd": fit.std()}


def refit(seed: int) -> Row:
    """The figures of a fit of all the weeks from the prior, and of one that starts from a fit of all but the last."""
    earlier, _ = timed_fit(WEEKS - NEW_WEEKS, seed)
    fits = {"cold": timed_fit(WEEKS, seed + 1000), "warm": timed_fit(WEEKS, seed + 1000, earlier)}
    return {f"{kind}_{name}": value for kind, (_, row) in fits.items() for name, value in row.items()}
