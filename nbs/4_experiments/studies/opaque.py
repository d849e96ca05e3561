"""Seven simulators of other people's, with no likelihood to find.

Each function of `PROBLEMS` builds one problem. Its data are what the simulator returns, unsummarised, as `infer`
takes them. Its `summary` is for the paper's samplers, and `infer` is not shown it.

ELFI (Lintusaari et al. 2018) and EoN (Miller and Ting 2019) are called, and so must be installed:

    pip install --no-deps elfi==0.8.8 EoN==2.0
"""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from numpy.random import Generator
from scipy import stats

DATA_SEED = 2024


class Problem(NamedTuple):
    simulator: Callable[..., Any]  # takes the parameters by name, and `rng`
    prior: dict[str, Any]
    truth: dict[str, float]  # the values that made the data
    observed: Any
    summary: Callable[[Any], np.ndarray]  # its numbers differ in size, so use it with scale="auto"


def simulated(
    simulator: Callable[..., Any], prior: dict[str, Any], truth: dict[str, float], summary: Callable[[Any], np.ndarray]
) -> Problem:
    """The problem whose data are one seeded run at the true values."""
    return Problem(simulator, prior, truth, simulator(**truth, rng=np.random.default_rng(DATA_SEED)), summary)


def between(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


def elfi_example(name: str) -> ModuleType:
    """One of ELFI's example modules, run from its installed file.

    Importing ELFI itself needs GPy and NumPy 1. The examples' simulators and summaries need neither, so their
    `import elfi` is given an empty module.
    """
    package = importlib.util.find_spec("elfi")
    if package is None:
        raise ModuleNotFoundError("ELFI is not installed: pip install --no-deps elfi==0.8.8")
    file = Path(package.origin).parent / "examples" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(f"elfi_{name}", file)
    module = importlib.util.module_from_spec(spec)
    sys.modules["elfi"] = ModuleType("elfi")
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules["elfi"]
    return module


def toad() -> Problem:
    """Where 66 toads shelter on 63 days (Marchand, Boenke and Green 2017). Sizes, prior and truth are ELFI's."""
    example = elfi_example("toad")
    move, summaries_at = example.toad, example.compute_summaries

    def refuges(alpha: float, gamma: float, p0: float, rng: Generator) -> np.ndarray:
        return move(alpha, gamma, p0, random_state=rng)[:, :, 0]

    def summary(x: np.ndarray) -> np.ndarray:
        return np.concatenate([summaries_at(x[:, :, None], lag)[0] for lag in (1, 2, 4, 8)])

    prior = {"alpha": between(1, 2), "gamma": between(0, 100), "p0": between(0, 0.9)}
    return simulated(refuges, prior, {"alpha": 1.7, "gamma": 35.0, "p0": 0.6}, summary)


def lorenz() -> Problem:
    """Lorenz's 40 chaotic variables for 160 steps, with Wilks's (2005) noise. Sizes, prior and truth are ELFI's."""
    example = elfi_example("lorenz")
    forecast, xcov = example.forecast_lorenz, example.xcov
    moments = example.mean, example.var, example.autocov, example.cov

    def weather(theta1: float, theta2: float, rng: Generator) -> np.ndarray:
        return forecast(theta1, theta2, random_state=rng)[0]

    def summary(x: np.ndarray) -> np.ndarray:
        batch = x[None]
        return np.concatenate([moment(batch) for moment in moments] + [xcov(batch, True), xcov(batch, False)])

    prior = {"theta1": between(0.5, 3.5), "theta2": between(0, 0.3)}
    return simulated(weather, prior, {"theta1": 2.0, "theta2": 0.1}, summary)


def day_care(**sizes: float) -> Problem:
    """Which strains of a bacterium the children of some day-care centres carry (Numminen et al. 2013).

    The prior and the truth are ELFI's. At ELFI's sizes a simulation takes seconds, so by default there are fewer
    centres, children and strains.
    """
    example = elfi_example("daycare")
    transmit = example.daycare
    indices = example.ss_shannon, example.ss_strains, example.ss_prevalence, example.ss_prevalence_multi
    sizes = {"n_dcc": 10, "n_ind": 20, "n_obs": 20, "n_strains": 6, "time_end": 4.0} | sizes

    def carriage(t1: float, t2: float, t3: float, rng: Generator) -> np.ndarray:
        return transmit(t1, t2, t3, random_state=rng, **sizes)[0]

    def summary(x: np.ndarray) -> np.ndarray:
        return np.array([index(x[None]).mean() for index in indices])

    prior = {"t1": between(0, 11), "t2": between(0, 2), "t3": between(0, 1)}
    return simulated(carriage, prior, {"t1": 3.6, "t2": 0.6, "t3": 0.1}, summary)


def curve_summary(ill: np.ndarray) -> np.ndarray:
    """An epidemic curve's height, area, centre in time and early growth."""
    area = ill.sum()
    centre = (ill * np.arange(len(ill))).sum() / area
    return np.array([np.sqrt(ill.max()), np.sqrt(area), centre, np.log1p(ill[2])])


def eon_epidemic() -> Problem:
    """The number ill at 30 times, by EoN's event-driven SIR among 1,000 people with five contacts each on average."""
    import EoN

    contacts = nx.fast_gnp_random_graph(1000, 0.005, seed=1)
    report_times = np.arange(30) / 2

    def prevalence(tau: float, gamma: float, rng: Generator) -> np.ndarray:
        times, _, ill, _ = EoN.fast_SIR(contacts, tau, gamma, initial_infecteds=range(10), tmax=15, rng=rng)
        return EoN.subsample(report_times, times, ill)

    prior = {"tau": between(0.05, 1.5), "gamma": between(0.2, 2)}
    return simulated(prevalence, prior, {"tau": 0.6, "gamma": 1.0}, curve_summary)


def small_world(infection: float, recovery: float, rewiring: float, rng: Generator) -> np.ndarray:
    """The number ill on each of 40 days, on a new graph of Watts and Strogatz's (1998) with 300 nodes."""
    graph = nx.watts_strogatz_graph(300, 6, rewiring, seed=int(rng.integers(2**31)))
    ill = {0, 100, 200}
    reached = set(ill)
    counts = []
    for _ in range(40):
        counts.append(len(ill))
        exposed = [other for node in sorted(ill) for other in graph[node] if other not in reached]
        caught = {node for node in exposed if rng.random() < infection}
        ill = {node for node in sorted(ill) if rng.random() >= recovery} | caught
        reached |= caught
    return np.array(counts)


def networkx_epidemic() -> Problem:
    """An epidemic on a graph that networkx draws afresh in each simulation."""
    prior = {"infection": between(0.02, 0.4), "recovery": between(0.05, 0.5), "rewiring": between(0, 0.5)}
    return simulated(small_world, prior, {"infection": 0.15, "recovery": 0.2, "rewiring": 0.1}, curve_summary)


TRIALS, TIME_STEP = 200, 0.001


def choices(drift: float, boundary: float, bias: float, delay: float, rng: Generator) -> np.ndarray:
    """A row for each trial: the response time, and 1 if the evidence reached the upper boundary."""
    trials = np.empty((TRIALS, 2))
    for trial in range(TRIALS):
        evidence = bias * boundary
        steps = 0
        while 0 < evidence < boundary:
            evidence += rng.normal(drift * TIME_STEP, np.sqrt(TIME_STEP))
            steps += 1
        trials[trial, 0] = delay + steps * TIME_STEP
        trials[trial, 1] = evidence >= boundary
    return trials


def choice_summary(trials: np.ndarray) -> np.ndarray:
    """The share of upper responses, overall and among the quicker half; and three quantiles of the times."""
    seconds, upper = trials[:, 0], trials[:, 1]
    ordered = np.sort(seconds)
    quick, median, slow = ordered[TRIALS // 50], ordered[TRIALS // 2], ordered[9 * TRIALS // 10]
    return np.array([upper.mean(), upper[seconds <= median].mean(), quick, np.log(median), np.log(slow)])


def drift_diffusion() -> Problem:
    """Ratcliff's (1978) model of quick choices between two answers, in steps of a millisecond."""
    prior = {
        "drift": between(-3, 3),
        "boundary": between(0.5, 2.5),
        "bias": between(0.2, 0.8),
        "delay": between(0.1, 0.6),
    }
    return simulated(choices, prior, {"drift": 1.0, "boundary": 1.5, "bias": 0.45, "delay": 0.3}, choice_summary)


CASES, ISOLATES = 10_000, 473


def clusters(death: float, mutation: float, rng: Generator) -> np.ndarray:
    """The sizes of the clusters of one genotype in a sample of cases, largest first.

    Cases transmit, end and mutate until there are `CASES` of them. Only the order of events matters, so the rates are
    relative to that of transmission. An outbreak that dies out starts again from one case.
    """
    genotype = np.zeros(CASES, np.int64)
    alive = 1
    genotypes = 1
    while alive < CASES:
        case = rng.integers(0, alive)
        event = rng.uniform(0, 1 + death + mutation)
        if event < mutation:
            genotype[case] = genotypes
            genotypes += 1
        elif event < mutation + death:
            genotype[case] = genotype[alive - 1]
            alive = max(alive - 1, 1)
        else:
            genotype[alive] = genotype[case]
            alive += 1
    rng.shuffle(genotype)
    sizes = np.bincount(genotype[:ISOLATES])
    return -np.sort(-sizes[sizes > 0])


def cluster_summary(sizes: np.ndarray) -> np.ndarray:
    """Tanaka's two summaries: the genotypes for each isolate, and the gene diversity."""
    return np.array([len(sizes) / ISOLATES, 1 - np.sum((sizes / ISOLATES) ** 2)])


def tuberculosis() -> Problem:
    """The birth, death and mutation model of Tanaka, Francis, Luciani and Sisson (2006), at that paper's sizes."""
    prior = {"death": between(0, 0.8), "mutation": between(0.02, 0.6)}
    return simulated(clusters, prior, {"death": 0.3, "mutation": 0.2}, cluster_summary)


PROBLEMS = {
    build.__name__: build
    for build in (toad, lorenz, day_care, eon_epidemic, networkx_epidemic, drift_diffusion, tuberculosis)
}
