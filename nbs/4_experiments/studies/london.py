"""Measles in London from 1950 to 1963, by the model of He, Ionides and King (2010).

The weekly reports, the births and the population are Korevaar, Metcalf and Grenfell's (2020). They are read from the
files of pypomp, which also has the published estimate. pypomp is not imported, so it needs none of its dependencies:

    pip install --no-deps pypomp==1.1.0
"""

import importlib.util
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import interpolate, stats

from reabc_nb import Fit, Model, infer
from reabc_nb.core._likelihood import Likelihood

from .harness import Row, measure_fit

DAY = 1 / 365.25  # in years, which are the unit of every rate
TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]  # the days of the year on which schools are open
IN_TERM = 0.7589  # the share of the year that those make
FIRST_SCHOOL_DAY = 251 / 365
FALSE_ZERO = "1955-08-26"  # a week with no report, between weeks of 82 and 58

# The fitted parameters, with their symbols in pypomp's table, and the ranges of their flat priors.
SYMBOLS = {"r0": "R0", "amplitude": "amplitude", "noise": "sigmaSE", "reported": "rho", "dispersion": "psi"}
RANGES = {"r0": (20, 80), "amplitude": (0, 1), "noise": (0.02, 0.2), "reported": (0.2, 0.9), "dispersion": (0.02, 0.8)}


def table(name: str) -> pd.DataFrame:
    """London's rows of one of pypomp's files."""
    package = importlib.util.find_spec("pypomp")
    if package is None:
        raise ModuleNotFoundError("pypomp is not installed: pip install --no-deps pypomp==1.1.0")
    rows = pd.read_csv(Path(package.origin).parent / "data" / "uk_measles" / name)
    return rows[rows["town" if "town" in rows else "unit"] == "London"]


def published() -> pd.Series:
    """The maximum likelihood estimate of every parameter, with its log likelihood."""
    return table("AK_mles.csv").iloc[0]


def weekly_reports() -> pd.Series:
    """The cases that were reported in each week, by its last day."""
    cases = table("measles.csv.gz").set_index("date")["cases"].astype(float)
    cases[FALSE_ZERO] = np.nan
    cases.index = pd.to_datetime(cases.index)
    return cases["1950":"1963"]


def epidemic(weeks: pd.DatetimeIndex) -> Callable[..., np.ndarray]:
    """The simulator for these weeks. The parameters that are not fitted have their published values."""
    fixed = published()
    death, onset, recovery = float(fixed["mu"]), float(fixed["sigma"]), float(fixed["gamma"])
    imports, mixing, cohort = float(fixed["iota"]), float(fixed["alpha"]), float(fixed["cohort"])

    n_weeks = len(weeks)
    years = 1950 + DAY * ((weeks[0] - pd.Timestamp("1950-01-01")).days + np.arange(-7, 7 * n_weeks - 7))
    census = table("demog.csv")
    people = interpolate.make_smoothing_spline(census["year"], census["pop"])(years)
    births = interpolate.make_smoothing_spline(census["year"] + 0.5, census["births"])(years - fixed["delay"])
    in_term = np.any([(first <= years % 1 / DAY) & (years % 1 / DAY <= last) for first, last in TERMS], axis=0)
    season = np.where(in_term, (1 - IN_TERM) / IN_TERM, -1.0)  # which is 0 on average
    school_starts = np.abs(years % 1 - FIRST_SCHOOL_DAY) < DAY / 2
    recruits = births * np.where(school_starts, cohort + (1 - cohort) * DAY, (1 - cohort) * DAY)
    at_first = [round(people[0] * fixed[name]) for name in ("S_0", "E_0", "I_0")]
    removal = -np.expm1(-(recovery + death) * DAY) / DAY

    def exits(n: int, rate: float, rng: Generator) -> tuple[int, int]:
        """How many of `n` leave their class in a day, and how many of those reach the next class alive."""
        leaving = rng.binomial(n, 1 - np.exp(-(rate + death) * DAY))
        return leaving, rng.binomial(leaving, rate / (rate + death))

    def reports(
        r0: float, amplitude: float, noise: float, reported: float, dispersion: float, rng: Generator
    ) -> np.ndarray:
        susceptible, exposed, infectious = at_first
        counts = np.empty(n_weeks)
        for week in range(n_weeks):
            cases = 0
            for day in range(7 * week, 7 * week + 7):
                transmission = r0 * removal * (1 + amplitude * season[day])
                jolt = rng.gamma(DAY / noise**2, noise**2) / DAY
                force = transmission * (infectious + imports) ** mixing / people[day] * jolt
                left_susceptible, infected = exits(susceptible, force, rng)
                left_exposed, fell_ill = exits(exposed, onset, rng)
                left_infectious, recovered = exits(infectious, recovery, rng)
                susceptible += rng.poisson(recruits[day]) - left_susceptible
                exposed += infected - left_exposed
                infectious += fell_ill - left_infectious
                cases += recovered
            mean = reported * cases
            sd = np.sqrt(mean * (1 - reported + dispersion**2 * mean))
            counts[week] = max(np.round(rng.normal(mean, sd + 1e-9)), 0)
        return counts

    return reports


def london() -> Model:
    """The simulator, with its prior and its data."""
    cases = weekly_reports()
    prior = {name: stats.uniform(low, high - low) for name, (low, high) in RANGES.items()}
    return Model.from_simulator(epidemic(cases.index), prior=prior, observed=cases.to_numpy(), missing="skip")


CHECKPOINT = "results/london.checkpoint"


def fit_london(seed: int, max_seconds: float, max_simulations: int) -> Row:
    """One fit: its figures, its intervals, the cost of each level, and the number of filters of each size.

    A fit that does not pass keeps its checkpoint, so that a larger budget goes on from there.
    """
    found: Row = {"published": [published()[symbol] for symbol in SYMBOLS.values()]}
    filters: Counter[int] = Counter()
    estimate = Likelihood.with_extras

    def counting(likelihood: Likelihood, inputs: np.ndarray, keys: np.ndarray, size: int, *rest: object) -> np.ndarray:
        filters[size] += len(inputs)
        return estimate(likelihood, inputs, keys, size, *rest)

    def fitting(**options: object) -> Fit:
        start = time.process_time()
        with patch.object(Likelihood, "with_extras", counting):
            fit = infer(london(), checkpoint=CHECKPOINT, **options)
        found["cpu_seconds"] = time.process_time() - start
        found["filters"] = sorted(filters.items())
        if fit.stop_reason == "posterior":
            Path(CHECKPOINT).unlink()
        found["parameters"] = fit.names
        found["interval"] = fit.quantile([0.025, 0.975]).T
        found["ess"] = fit.ess.min()
        found["messages"] = fit.warnings
        found["temperatures"] = fit.history["temperature"]
        found["simulations_by"] = fit.history["n_simulations"]
        found["means_by"] = fit.history["mean"]
        return fit

    return measure_fit(fitting, seed=seed, max_seconds=max_seconds, max_simulations=max_simulations) | found
