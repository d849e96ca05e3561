"""Five analyses of real size, each as a simulator and as a likelihood for NumPyro.

The data are synthetic. The nested models and their sizes follow posteriordb's `radon_all` and `election88`, and the
last follows the theophylline study (Boeckmann, Sheiner and Beal 1994). Each of NumPyro's effects is non-centred.
"""

from typing import Any

import numpy as np

from studies.working import Analysis


def _logistic(fixed: np.random.RandomState, n: int, p: int, spread: float) -> Analysis:
    design = fixed.normal(size=(n, p)) + 0.5 * fixed.normal(size=(n, 1))
    return Analysis(
        lambda theta, rng: rng.binomial(1, 1 / (1 + np.exp(-(design @ theta)))),
        {"beta": ("normal", np.zeros(p), spread)},
        fixed.normal(0, spread / 2, p).tolist(),
        lambda tools, y, theta: tools.dist.Bernoulli(logits=design @ theta),
    )


def tall(fixed: np.random.RandomState) -> Analysis:
    """A logistic regression on 200,000 rows."""
    return _logistic(fixed, 200_000, 8, 1.0)


def wide(fixed: np.random.RandomState) -> Analysis:
    """The same on 3,000 rows, with 200 coefficients."""
    return _logistic(fixed, 3000, 200, 0.2)


def _scores(tools: Any, name: str, *shape: int) -> Any:
    return tools.sample(name, tools.dist.Normal().expand(shape))


def counties(fixed: np.random.RandomState) -> Analysis:
    """12,573 houses in 386 counties, each county with a level and a slope of its own."""
    county = fixed.choice(386, 12_573, p=fixed.dirichlet(np.full(386, 0.6)))
    upstairs = 1.0 * (fixed.rand(12_573) < 0.35)

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        levels = rng.normal(theta[0], theta[2], 386)
        slopes = rng.normal(theta[1], theta[3], 386)
        return rng.normal(levels[county] + slopes[county] * upstairs, theta[4])

    def likelihood(tools: Any, y: np.ndarray, theta: Any) -> Any:
        levels = theta[0] + theta[2] * _scores(tools, "levels", 386)
        slopes = theta[1] + theta[3] * _scores(tools, "slopes", 386)
        return tools.dist.Normal(levels[county] + slopes[county] * upstairs, theta[4])

    priors = {"means": ("normal", np.zeros(2), 10.0), "spreads": ("halfnormal", np.zeros(3), 1.0)}
    return Analysis(simulator, priors, [0.8, -0.3, 0.6, 0.25, 0.95], likelihood)


def polls(fixed: np.random.RandomState) -> Analysis:
    """11,566 voters under five crossed groupings, two of which have only four levels."""
    n = 11_566
    age, school = fixed.randint(4, size=(2, n))
    state = fixed.choice(51, n, p=fixed.dirichlet(np.full(51, 1.2)))
    groups = [age, school, 4 * age + school, state, fixed.randint(5, size=51)[state]]
    black = fixed.rand(n) < 0.08
    female = fixed.rand(n) < 0.58
    design = np.column_stack([np.ones(n), black, female, fixed.normal(0.55, 0.06, 51)[state], black * female])

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        score = design @ theta[:5]
        for spread, group in zip(theta[5:], groups):
            score = score + rng.normal(0, spread, group.max() + 1)[group]
        return rng.random(n) < 1 / (1 + np.exp(-score))

    def likelihood(tools: Any, y: np.ndarray, theta: Any) -> Any:
        score = design @ theta[:5]
        for k, group in enumerate(groups):
            score = score + theta[5 + k] * _scores(tools, f"group{k}", group.max() + 1)[group]
        return tools.dist.Bernoulli(logits=score)

    priors = {"beta": ("normal", np.zeros(5), 5.0), "spreads": ("halfnormal", np.zeros(5), 1.0)}
    return Analysis(simulator, priors, [-1.8, -1.7, -0.1, 4, -0.1, 0.1, 0.25, 0.15, 0.25, 0.2], likelihood)


DETECTABLE = 1.0  # mg/L


def theophylline(fixed: np.random.RandomState) -> Analysis:
    """Twelve patients, each with three rates of their own inside an ODE. NumPyro is given its solution."""
    from scipy.integrate import solve_ivp

    doses = fixed.uniform(3, 6, 12)
    times = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]) * fixed.uniform(0.95, 1.05, (12, 10))

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        def slopes(t: float, amounts: np.ndarray, absorb: float, clear: float) -> list[float]:
            return [-absorb * amounts[0], absorb * amounts[0] - clear * amounts[1]]

        readings = []
        for dose, own in zip(doses, times):
            absorb, clearance, volume = theta[:3] * np.exp(rng.normal(0, theta[3:6]))
            rates = absorb, clearance / volume
            solution = solve_ivp(slopes, (0, own[-1]), [dose, 0], "LSODA", own, args=rates, rtol=1e-6, atol=1e-8)
            level = solution.y[1] / volume
            readings.append(rng.normal(level, np.hypot(theta[6], theta[7] * level)))
        return np.maximum(readings, DETECTABLE)

    def likelihood(tools: Any, y: np.ndarray, theta: Any) -> Any:
        exp = tools.np.exp
        absorb, clearance, volume = (theta[:3] * exp(theta[3:6] * _scores(tools, "rates", 12, 3))).T[:, :, None]
        clear = clearance / volume
        level = doses[:, None] * absorb / volume / (absorb - clear) * (exp(-clear * times) - exp(-absorb * times))
        noise = tools.np.hypot(theta[6], theta[7] * level)
        low = y <= DETECTABLE
        tools.factor("censored", tools.log_cdf(DETECTABLE, level[low], noise[low]).sum())
        return tools.dist.Normal(level, noise).mask(~low)

    priors = {
        "absorb": ("lognormal", 0.0, 0.5),
        "clearance": ("lognormal", np.log(0.05), 1.0),
        "volume": ("lognormal", np.log(0.5), 0.5),
        "spreads": ("halfnormal", np.zeros(3), 0.5),
        "added": ("halfnormal", 0.0, 1.0),
        "scaled": ("halfnormal", 0.0, 0.3),
    }
    return Analysis(simulator, priors, [1.5, 0.04, 0.46, 0.65, 0.28, 0.15, 0.27, 0.13], likelihood)


ANALYSES = {make.__name__: make for make in (tall, wide, counties, polls, theophylline)}
