"""The tasks of sbibm: ten problems that we did not pick.

sbibm (https://github.com/sbi-benchmark/sbibm) is the benchmark of simulation-based inference by Lueckmann, Boelts,
Greenberg, Gonçalves and Macke (AISTATS 2021). Here are its ten tasks, written from their published definitions as a
user of NumPy would write them. They are private to the experiment and the tests. The observations and the reference
posteriors stay in sbibm's own package.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, stats

from studies.textbook import Problem


# Small and awkward. A normal mean in ten dimensions; a spike on top of a broad hill; two thin crescents; and "simple
# likelihood, complex posterior", four points from a bivariate normal, whose posterior has four modes and sharp edges.
def gaussian_linear(theta: np.ndarray, rng: Generator) -> np.ndarray:
    return rng.normal(theta, np.sqrt(0.1))


def gaussian_mixture(theta: np.ndarray, rng: Generator) -> np.ndarray:
    return rng.normal(theta, 1.0 if rng.random() < 0.5 else 0.1)


def two_moons(theta: np.ndarray, rng: Generator) -> np.ndarray:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
    along, across = (theta[0] + theta[1]) / np.sqrt(2), (theta[1] - theta[0]) / np.sqrt(2)
    return np.array([radius * np.cos(angle) + 0.25 - abs(along), radius * np.sin(angle) + across])


def slcp(theta: np.ndarray, rng: Generator) -> np.ndarray:
    first, second = theta[2] ** 2, theta[3] ** 2
    shared = np.tanh(theta[4]) * first * second
    covariance = np.array([[first**2 + 1e-6, shared], [shared, second**2 + 1e-6]])
    return rng.multivariate_normal(theta[:2], covariance, 4).ravel()


# Distractors. The last task again, with its eight numbers shuffled among 92 that come from a mixture of 20
# multivariate t laws. sbibm fixes that mixture and the shuffle by the seed 42.
def slcp_distractors(
    theta: np.ndarray, rng: Generator, centres: np.ndarray, factors: np.ndarray, order: np.ndarray
) -> np.ndarray:
    k = rng.integers(0, 20)
    noise = centres[k] + factors[k] @ rng.standard_normal(92) / np.sqrt(rng.chisquare(2) / 2)
    return np.concatenate((slcp(theta, rng), noise))[order]


def _distractors() -> dict[str, np.ndarray]:
    fixed = np.random.RandomState(42)
    centres = 15 * fixed.normal(size=(20, 92))
    factors = [np.tril(fixed.normal(size=(92, 92))) + np.diag(np.exp(fixed.normal(size=92))) for _ in range(20)]
    return {"centres": centres, "factors": 3 * np.array(factors), "order": fixed.permutation(100)}


# A neuron. It fires or not in each of 100 bins, by a logistic regression on the last nine values of a fixed stimulus.
# The prior favours smooth filters. One task sees the spikes, and the other only their ten sufficient statistics.
def bernoulli_glm_raw(theta: np.ndarray, rng: Generator, design: np.ndarray) -> np.ndarray:
    return 1.0 * rng.binomial(1, 1 / (1 + np.exp(-design @ theta)))


def bernoulli_glm(theta: np.ndarray, rng: Generator, design: np.ndarray) -> np.ndarray:
    return bernoulli_glm_raw(theta, rng, design) @ design


def _neuron() -> tuple[Any, dict[str, np.ndarray]]:
    stimulus, differences = np.random.RandomState(42).randn(100), np.eye(9) - np.eye(9, k=-1)
    design = np.column_stack([np.ones(100), linalg.toeplitz(stimulus, np.zeros(9))])
    roughness = differences @ differences + np.diag(np.sqrt(np.arange(9) / 9))
    covariance = linalg.block_diag(2.0, np.linalg.inv(roughness.T @ roughness))
    return stats.multivariate_normal(np.zeros(10), covariance), {"design": design}


# Differential equations. An epidemic, sampled every 17 days by testing 1,000 people; and predators and prey, counted
# every 2.1 units of time with a 10% error. Both are solved by the classical Runge–Kutta rule.
def _path(slope: Callable[..., Any], theta: np.ndarray, x: float, y: float, gap: float, steps: int) -> np.ndarray:
    """Ten states, `gap` apart, with this many `steps` between them."""
    path, h = np.empty((2, 10)), gap / steps
    for i in range(10):
        for _ in range(steps if i else 0):
            a = slope(theta, x, y)
            b = slope(theta, x + h / 2 * a[0], y + h / 2 * a[1])
            c = slope(theta, x + h / 2 * b[0], y + h / 2 * b[1])
            d = slope(theta, x + h * c[0], y + h * c[1])
            x, y = x + h / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0]), y + h / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1])
        path[0, i], path[1, i] = x, y
    return path


def _spreading(theta: np.ndarray, susceptible: float, ill: float) -> tuple[float, float]:
    return -theta[0] * susceptible * ill, (theta[0] * susceptible - theta[1]) * ill


def _hunting(theta: np.ndarray, prey: float, predators: float) -> tuple[float, float]:
    return (theta[0] - theta[1] * predators) * prey, (theta[3] * prey - theta[2]) * predators


def sir(theta: np.ndarray, rng: Generator) -> np.ndarray:
    return rng.binomial(1000, np.clip(_path(_spreading, theta, 1 - 1e-6, 1e-6, 17.0, 68)[1], 0.0, 1.0))


def lotka_volterra(theta: np.ndarray, rng: Generator) -> np.ndarray:
    return rng.lognormal(np.log(np.clip(_path(_hunting, theta, 30.0, 1.0, 2.1, 42).ravel(), 1e-10, 1e4)), 0.1)


# With their priors.
def tasks() -> dict[str, Problem]:
    """Each task, by its name in sbibm."""

    def box(half: float, n: int) -> Any:
        return stats.uniform(np.full(n, -half), 2 * half)

    table: dict[str, tuple[Any, Any, dict[str, Any]]] = {
        "gaussian_linear": (gaussian_linear, stats.norm(np.zeros(10), np.sqrt(0.1)), {}),
        "gaussian_linear_uniform": (gaussian_linear, box(1, 10), {}),
        "gaussian_mixture": (gaussian_mixture, box(10, 2), {}),
        "two_moons": (two_moons, box(1, 2), {}),
        "slcp": (slcp, box(3, 5), {}),
        "slcp_distractors": (slcp_distractors, box(3, 5), _distractors()),
        "bernoulli_glm": (bernoulli_glm, *_neuron()),
        "bernoulli_glm_raw": (bernoulli_glm_raw, *_neuron()),
        "sir": (sir, stats.lognorm([0.5, 0.2], scale=[0.4, 0.125]), {}),
        "lotka_volterra": (lotka_volterra, stats.lognorm(0.5, scale=np.exp([-0.125, -3, -0.125, -3])), {}),
    }
    return {name: Problem(simulator, {"theta": law}, args) for name, (simulator, law, args) in table.items()}
