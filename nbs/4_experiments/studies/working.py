"""Six analyses of working size, each as a simulator and as a likelihood for NumPyro.

The models and the sizes follow those of posteriordb (https://github.com/stan-dev/posteriordb), and the data are
synthetic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Analysis(NamedTuple):
    """A simulator, its priors as (family, first, second), and the parameters from which the data are made."""

    simulator: Callable[..., np.ndarray]
    priors: dict[str, tuple[str, Any, float]]  # `first` is an array for a vector of parameters
    truth: list[float]
    likelihood: Callable[..., Any]  # of NumPyro's tools, the data and the parameters: the data's distribution


def _regression(design: np.ndarray, truth: list[float], spread: float) -> Analysis:
    return Analysis(
        lambda theta, rng: rng.normal(design @ theta[:-1], theta[-1]),
        {f"b{j}": ("normal", 0, spread) for j in range(design.shape[1])} | {"sigma": ("uniform", 0, spread)},
        truth,
        lambda tools, y, theta: tools.dist.Normal(design @ theta[:-1], theta[-1]),
    )


def kidiq(fixed: np.random.RandomState) -> Analysis:
    """434 test scores, on four strongly correlated predictors."""
    school, iq = 1.0 * (fixed.rand(434) < 0.8), fixed.normal(100, 15, 434)
    return _regression(np.column_stack([np.ones(434), school, iq, school * iq]), [-11, 51, 1, -0.5, 18], 300)


def election(fixed: np.random.RandomState) -> Analysis:
    """1,330 voters, and ten parameters."""
    answers = fixed.randint(0, [7, 2, 2, 2, 2, 4, 2, 5], (1330, 8))
    return _regression(np.column_stack([np.ones(1330), answers]), [1.7, 0.5, -1, -0.2, 0, 0.5, 0.3, 0, 0.2, 1.9], 20)


def wells(fixed: np.random.RandomState) -> Analysis:
    """A logistic regression on 3,020 households."""
    design = np.column_stack([np.ones(3020), fixed.gamma([1.6, 2.2, 1.4], [0.3, 0.75, 0.85], (3020, 3))])
    return Analysis(
        lambda theta, rng: rng.binomial(1, 1 / (1 + np.exp(-design @ theta))),
        {f"b{j}": ("normal", 0, 5) for j in range(4)},
        [-0.2, -0.9, 0.5, 0.2],
        lambda tools, y, theta: tools.dist.Bernoulli(logits=design @ theta),
    )


def _fifth_of_a_year(theta: Any, state: Any, array: Callable[..., Any]) -> Any:
    def slope(x: Any) -> Any:
        return array([theta[0] - theta[1] * x[1], theta[3] * x[0] - theta[2]]) * x

    first = slope(state)
    second = slope(state + 0.1 * first)
    third = slope(state + 0.1 * second)
    return state + (first + 2 * (second + third) + slope(state + 0.2 * third)) / 30


def lynx_hare(fixed: np.random.RandomState) -> Analysis:
    """21 years of predators and prey, by the Runge–Kutta rule, with eight parameters."""

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        states = [theta[4:6]]
        for _ in range(100):
            states.append(_fifth_of_a_year(theta, states[-1], np.array))
        return np.array(states[::5]) * rng.lognormal(0, theta[6:], (21, 2))

    def likelihood(tools: Any, y: np.ndarray, theta: Any) -> Any:
        _, states = tools.scan(lambda x, _: (_fifth_of_a_year(theta, x, tools.np.array), x), theta[4:6], length=101)
        return tools.dist.LogNormal(tools.np.log(states[::5]), theta[6:])

    medians = {"a": 1, "b": 0.05, "c": 1, "d": 0.05, "hares": 10, "lynx": 10, "s_hares": 0.37, "s_lynx": 0.37}
    priors = {name: ("lognormal", np.log(x), 0.5 if len(name) == 1 else 1) for name, x in medians.items()}
    return Analysis(simulator, priors, [0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25], likelihood)


def garch(fixed: np.random.RandomState) -> Analysis:
    """200 returns, each of which feeds the next one's variance."""

    def after(theta: Any, variance: Any, x: Any) -> Any:
        return theta[1] + theta[2] * (x - theta[0]) ** 2 + theta[3] * (1 - theta[2]) * variance

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> list[float]:
        returns, variance = [], 0.25
        for _ in range(200):
            returns.append(rng.normal(theta[0], np.sqrt(variance)))
            variance = after(theta, variance, returns[-1])
        return returns

    def likelihood(tools: Any, y: np.ndarray, theta: Any) -> Any:
        return tools.dist.Normal(theta[0], tools.scan(lambda v, x: (after(theta, v, x), v), 0.25, y)[1] ** 0.5)

    priors = {"mu": ("uniform", -20, 20), "a0": ("uniform", 0, 20), "a1": ("uniform", 0, 1), "b": ("uniform", 0, 1)}
    return Analysis(simulator, priors, [5, 1.5, 0.55, 0.65], likelihood)


def radon(fixed: np.random.RandomState) -> Analysis:
    """919 houses in 85 counties, each county with a hidden level of its own."""
    county, upstairs = fixed.choice(85, 919, p=fixed.dirichlet(np.full(85, 0.8))), 1.0 * (fixed.rand(919) < 0.17)

    def likelihood(tools: Any, y: np.ndarray, theta: Any) -> Any:
        levels = theta[0] + theta[1] * tools.sample("levels", tools.dist.Normal().expand([85]))
        return tools.dist.Normal(levels[county] + theta[2] * upstairs, theta[3])

    return Analysis(
        lambda theta, rng: rng.normal(rng.normal(theta[0], theta[1], 85)[county] + theta[2] * upstairs, theta[3]),
        {"mean": ("normal", 0, 10), "tau": ("uniform", 0, 3), "floor": ("normal", 0, 10), "sigma": ("uniform", 0, 3)},
        [1.5, 0.33, -0.7, 0.75],
        likelihood,
    )


ANALYSES = {make.__name__: make for make in (kidiq, election, wells, lynx_hare, garch, radon)}
