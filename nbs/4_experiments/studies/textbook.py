"""Seven textbook simulators: ordinary simulators whose true posteriors can be found by other means.

These are the problems of the comparison with other libraries, and are private to it and to the other experiments.
Each is a plain `f(theta, rng)`. Its likelihood is worked out elsewhere, and no sampler is shown it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats

# With published data. Coaching in eight schools (Rubin 1981), influenza in a boarding school (British Medical
# Journal, 4 March 1978), and the Nile at Aswan (Cobb 1978).
SCHOOL_EFFECTS, SCHOOL_ERRORS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
IN_BED = np.array([3.0, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
FLOW = np.array(
    """1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140 1100 1210 1150
    1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969 831 726 456 824 702 1120 1100
    832 764 821 768 845 864 862 698 845 744 796 1040 759 781 865 845 944 984 897 822 1010 771 676 649 846
    812 742 801 1040 860 874 848 890 744 749 838 1050 918 986 797 923 975 815 1020 906 901 1170 912 746 919
    718 714 740""".split(),
    float,
)


def schools(theta: np.ndarray, rng: Generator) -> np.ndarray:
    return rng.normal(rng.normal(theta[0], theta[1], 8), SCHOOL_ERRORS)


def flu(theta: np.ndarray, rng: Generator) -> np.ndarray:
    (infection, recovery), well, ill, counts = theta, 760, 3, np.empty(14)
    for quarter in range(4 * 14):
        if quarter % 4 == 0:
            counts[quarter // 4] = rng.poisson(ill + 0.1)
        caught = rng.binomial(well, -np.expm1(-infection * ill / 763 / 4))
        well, ill = well - caught, ill + caught - rng.binomial(ill, -np.expm1(-recovery / 4))
    return counts


def nile(theta: np.ndarray, rng: Generator) -> np.ndarray:
    drift, noise = theta
    return rng.normal(rng.normal(1100.0, 200.0) + np.cumsum(rng.normal(0.0, drift, 100)), noise)


# With simulated data. The gaps between 50 departures from an M/G/1 queue (Heggland and Frigessi 2004); 200 sorted
# draws from the g-and-k law (Rayner and MacGillivray 2002); counts of a chaotic Ricker population (Wood 2010); and an
# epidemic among 200 people, simulated event by event (Gillespie 1977) and counted daily with an error.
def queue(theta: np.ndarray, rng: Generator) -> np.ndarray:
    (shortest, spread, rate), came, left, gaps = theta, 0.0, 0.0, np.empty(50)
    for customer in range(50):
        came += rng.exponential(1 / rate)
        idle = max(came - left, 0.0)
        gaps[customer] = idle + rng.uniform(shortest, shortest + spread)
        left += gaps[customer]
    return gaps


def bend(z: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The g-and-k quantile that goes with the normal quantile `z`."""
    a, b, g, k = theta
    return a + b * z * (1 + z * z) ** k * (1 + 0.8 * np.tanh(g * z / 2))


def g_and_k(theta: np.ndarray, rng: Generator) -> np.ndarray:
    return np.sort(bend(rng.standard_normal(200), theta))


def ricker(theta: np.ndarray, rng: Generator) -> np.ndarray:
    (growth, noise, effort), animals, seen = theta, 1.0, np.empty(50)
    for year in range(50):
        animals = animals * np.exp(growth - animals + rng.normal(0.0, noise))
        seen[year] = rng.poisson(effort * animals)
    return seen


def outbreak(theta: np.ndarray, rng: Generator) -> np.ndarray:
    (infection, recovery), well, ill, counts = theta, 195, 5, np.empty(20)
    for day in range(20):
        hour = 0.0
        while ill > 0:
            force = infection * well / 200
            hour += rng.exponential(1 / (ill * (force + recovery)))
            if hour > 1:
                break
            if rng.random() < force / (force + recovery):
                well, ill = well - 1, ill + 1
            else:
                ill -= 1
        counts[day] = rng.normal(ill, 2.0)
    return counts


# With their priors and data. The simulated data come from NumPy's `RandomState`, whose streams never change.
class Problem(NamedTuple):
    """A simulator, and what `infer` needs with it."""

    simulator: Callable[..., np.ndarray]
    prior: dict[str, Any]
    args: dict[str, Any] = {}
    observed: Any = None


def _boxed(simulator: Callable[..., np.ndarray], observed: Any, **ranges: tuple[float, float]) -> Problem:
    if isinstance(observed, list):  # the parameters from which to simulate them
        observed = simulator(np.array(observed, float), np.random.RandomState(2026))
    return Problem(simulator, {name: stats.uniform(a, b - a) for name, (a, b) in ranges.items()}, {}, observed)


def problems() -> dict[str, Problem]:
    """Each problem, by name."""
    return {
        "schools": Problem(schools, {"mu": stats.norm(0, 5), "tau": stats.halfcauchy(0, 5)}, {}, SCHOOL_EFFECTS),
        "flu": _boxed(flu, IN_BED, infection=(0.5, 4), recovery=(0.1, 1.5)),
        "nile": _boxed(nile, FLOW, drift=(1, 150), noise=(20, 300)),
        "queue": _boxed(queue, [1, 4, 0.2], shortest=(0, 10), spread=(0, 10), rate=(0.01, 1 / 3)),
        "g-and-k": _boxed(g_and_k, [3, 1, 2, 0.5], a=(0, 10), b=(0.1, 10), g=(0, 10), k=(0, 2)),
        "ricker": _boxed(ricker, [3.8, 0.3, 10], growth=(3, 5), noise=(0.05, 0.8), effort=(4, 20)),
        "outbreak": _boxed(outbreak, [0.7, 0.25], infection=(0.1, 2), recovery=(0.05, 1)),
    }
