"""The weight of each kind of output is its likelihood, or else the output is left to ABC."""

import math
import random
import sys

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.stats import norm
from support import likelihood_of

from reabc_nb.compiler._seeding import OldAndNew
from reabc_nb.core._steps import Impossible
from reabc_nb.graph._graph import Unstageable

A = 0.7  # the parameter's value
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])


def overwritten(a, rng):
    y = rng.normal(a, 1, 2)
    if rng.random() < 1e-4:  # no free run would ever show this
        y[1] = rng.normal(0, 50)
    return y


def stored_as_integers(a, rng):
    y = np.zeros(2, dtype=int)
    y[:] = rng.normal(a, 2, 2)
    return y


def masked(a, rng):
    y = rng.normal(a, 1, 2)
    y[y > 2] = 2
    return y


def folded_only_in_a_corner(a, rng):
    x = rng.normal(0.2, 1)
    return abs(x) if 0.6999 < a < 0.7001 else x


def shocks_ahead(a, rng):
    e, y = rng.standard_normal(3), []
    for t in range(3):
        y.append(e[t] + (a * e[t - 1] if t else 0))
    return y


def threshold(a, rng):
    y = [0.0]
    for _ in range(3):
        y.append(rng.normal(a * y[-1], 1) if y[-1] > 0 else rng.normal(0, 2))
    return y[1:]


def by_intervals(a, rng):
    u = rng.random()
    if u < 0.1:
        return 0
    elif u < a + 0.1:
        return 1
    return 2


def first_success(a, rng):
    for tries in range(1, 6):  # noqa: B007
        if rng.random() < a:
            break
    return tries


def missed_when_negative(a, rng):
    x = rng.normal(a, 1)
    if x < 0:
        return np.nan
    return np.sqrt(x)


def own_generator(a):
    return np.random.default_rng().normal(a, 1, 2) + np.random.default_rng(3).integers(5, 6)


class Scaled:
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, theta, rng=None):
        self.rng = rng or np.random
        return {"y": self.noise() * self.scale + theta["a"], "unseen": self.rng.random()}

    def noise(self):
        return self.rng.standard_normal(2)


def solved(a, rng):
    return rng.poisson(integrate.odeint(lambda x, t: -a * x, 9.0, [0, 1, 2], rtol=1e-12, atol=1e-12)[1:, 0])


def mass(low, high, *shape):
    return norm.cdf(high, *shape) - norm.cdf(low, *shape)


EXACT = {  # the simulator, the data and the likelihood
    "exp": (lambda a, rng: 3 * np.exp(rng.normal(a, 2)), 1.5, stats.lognorm(2, scale=3 * np.exp(A)).pdf(1.5)),
    "reciprocal": (lambda a, rng: a / rng.gamma(3), 0.4, stats.invgamma(3, scale=A).pdf(0.4)),
    "expit": (lambda a, rng: special.expit(rng.normal(a)), 0.3, norm.pdf(special.logit(0.3), A) / 0.21),
    "abs": (lambda a, rng: abs(rng.normal(a)), 0.4, norm.pdf(0.4, A) + norm.pdf(-0.4, A)),
    "square": (lambda a, rng: rng.normal(a) ** 2, 0.4, stats.ncx2(1, A**2).pdf(0.4)),
    "cube": (lambda a, rng: rng.normal(a) ** 3, -8.0, norm.pdf(-2, A) / 12),
    "twice": (lambda a, rng: (z := rng.normal()) + a * z**3, 1.7, norm.pdf(1) / (1 + 3 * A)),
    "censored": (lambda a, rng: np.maximum(rng.normal(a, 1, 2), 0), [0, 1], norm.cdf(0, A) * norm.pdf(1, A)),
    "clipped": (lambda a, rng: np.clip(rng.normal(a, 1, 2), 0, 2), [0, 2], norm.cdf(0, A) * norm.sf(2, A)),
    "masked": (masked, [1, 2], norm.pdf(1, A) * norm.sf(2, A)),
    "censored count": (lambda a, rng: min(rng.poisson(a), 2), 2, stats.poisson.sf(1, A)),
    "rounded": (lambda a, rng: np.round(rng.normal(a), 1), 0.3, mass(0.25, 0.35, A)),
    "rounded, then clipped": (lambda a, rng: np.clip(np.rint(rng.normal(a)), 0, 5), 0, norm.cdf(0.5, A)),
    "clipped, then rounded up": (lambda a, rng: math.ceil(max(rng.normal(a), 0)), 0, norm.cdf(0, A)),
    "binned count": (lambda a, rng: rng.poisson(9 * a) // 5, 1, stats.poisson.pmf(range(5, 10), 9 * A).sum()),
    "truncated": (stored_as_integers, [0, -2], mass(-1, 1, A, 2) * mass(-3, -2, A, 2)),
    "probit": (lambda a, rng: a + rng.normal(size=2) > 0.2, [1, 0], norm.cdf(0.5) * norm.sf(0.5)),
    "overwritten": (overwritten, [1, 30], norm.pdf(1, A) * (1e-4 * norm.pdf(30, 0, 50))),
    "a corner": (folded_only_in_a_corner, 0.5, norm.pdf(0.5, 0.2) + norm.pdf(-0.5, 0.2)),
    "zero-inflated": (lambda a, rng: rng.binomial(1, a, 2) * rng.exponential(2, 2), [0, 1], 0.3 * A * np.exp(-0.5) / 2),
    "zero-inflated count": (lambda a, rng: (rng.random() < a) * rng.poisson(2), 0, 0.3 + A * np.exp(-2)),
    "larger of two": (
        lambda a, rng: max(rng.normal(a), rng.normal()),
        1,
        norm.pdf(1, A) * norm.cdf(1) + norm.pdf(1) * norm.cdf(1, A),
    ),
    "mixture": (
        lambda a, rng: rng.normal([0, 3, 5][rng.choice(3, p=[a, 0.05, 0.95 - a])]),
        2,
        norm.pdf(2, [0, 3, 5]) @ [A, 0.05, 0.25],
    ),
    "category": (lambda a, rng: rng.choice([10, 20, 40], 2, p=[a, 0.05, 0.95 - a]), [40, 10], 0.25 * A),
    "intervals": (by_intervals, 1, A),
    "first success": (first_success, 3, 0.3**2 * A),
    "proportion": (lambda a, rng: rng.binomial(7, a) / 7, np.float32(3 / 7), stats.binom.pmf(3, 7, A)),
    "multinomial": (
        lambda a, rng: rng.multinomial(6, [a, 0.05, 0.95 - a]),
        [3, 1, 2],
        stats.multinomial(6, [A, 0.05, 0.25]).pmf([3, 1, 2]),
    ),
    "dirichlet": (
        lambda a, rng: rng.dirichlet([a, 2, 3]),
        [0.2, 0.3, 0.5],
        stats.dirichlet([A, 2, 3]).pdf([0.2, 0.3, 0.5]),
    ),
    "correlated": (
        lambda a, rng: rng.multivariate_normal([0, a], a * COVARIANCE),
        [1, 2],
        stats.multivariate_normal([0, A], A * COVARIANCE).pdf([1, 2]),
    ),
    "shocks ahead": (shocks_ahead, [1, 2, 0], norm.pdf([1, 2 - A, -A * (2 - A)]).prod()),
    "running sum": (lambda a, rng: rng.exponential(a, 2).cumsum(), [1, 3], np.exp(-3 / A) / A**2),
    "threshold": (threshold, [1, -1, 2], norm.pdf([1, -1, 2], [0, A, 0], [2, 1, 2]).prod()),
    "sorted": (lambda a, rng: np.sort(rng.normal(a, 1, 3)), [0, 1, 2], 6 * norm.pdf([0, 1, 2], A).prod()),
    "sorted counts": (lambda a, rng: np.sort(rng.poisson(a, 3)), [0, 0, 2], 3 * stats.poisson.pmf([0, 0, 2], A).prod()),
    "gap": (lambda a, rng: rng.normal(a, 1, 2), [np.nan, 1], norm.pdf(1, A)),
    "miss": (missed_when_negative, 1.1, norm.pdf(1.21, A) * 2.2),
    "global streams": (
        lambda a: [random.gauss(a, 1), np.random.exponential(a)],
        [1, 2],
        norm.pdf(1, A) * np.exp(-2 / A) / A,
    ),
    "own generator": (own_generator, [6, 7], norm.pdf([1, 2], A).prod()),
    "object": (Scaled(2.0), {"y": [1, 2]}, norm.pdf([1, 2], A, 2).prod()),
    "SciPy": (
        lambda a, rng: stats.t(4, loc=a, scale=2).rvs(2, random_state=rng),
        [1, 2],
        stats.t(4, A, 2).pdf([1, 2]).prod(),
    ),
    "solver": (solved, [4, 3], stats.poisson.pmf([4, 3], 9 * np.exp([-A, -2 * A])).prod()),
}


@pytest.mark.parametrize("kind", EXACT)
def test_with_nothing_hidden_the_weight_is_the_likelihood(kind):
    simulator, y, likelihood = EXACT[kind]
    program = likelihood_of(simulator, y)
    assert not program.n_hidden and not program.n_loose and not program.restaged
    assert program.log_likelihoods(np.array([[A]]), np.zeros(1, int), 1)[0, 0] == pytest.approx(
        np.log(likelihood), abs=1e-6
    )


def censored_then_used(a, rng):
    x = rng.normal(a)
    return [max(x, 0), rng.normal(x)]


def folded_then_used(a, rng):
    x = rng.normal(a)
    return [abs(x), rng.normal(x)]


def events(a, rng):
    now, count = rng.exponential(1 / a), 0
    while now < 4:
        now, count = now + rng.exponential(1 / a), count + 1
    return count


def compound(a, rng):
    total = 0.0
    for _ in range(rng.poisson(a)):
        total += rng.normal(1, 1)
    return rng.normal(total)


K = np.arange(60)
HIDDEN = {
    "levels": (
        lambda a, rng: rng.normal(rng.normal(a), 1, 2),
        [1, 2],
        stats.multivariate_normal([A, A], 1 + np.eye(2)).pdf([1, 2]),
    ),
    "thinned": (lambda a, rng: rng.binomial(rng.poisson(5), a), 3, stats.poisson.pmf(3, 5 * A)),
    "sum of counts": (lambda a, rng: rng.poisson(a) + rng.poisson(2), 3, stats.poisson.pmf(3, 2 + A)),
    "censored, then used": (
        censored_then_used,
        [0, 1],
        integrate.quad(lambda x: norm.pdf(x, A) * norm.pdf(1, x), -9, 0)[0],
    ),
    "folded, then used": (folded_then_used, [0.5, 1], norm.pdf([0.5, -0.5], A) @ norm.pdf(1, [0.5, -0.5])),
    "events": (events, 3, stats.poisson.pmf(3, 4 * A)),
    "compound": (compound, 2.0, stats.poisson.pmf(K, A) @ norm.pdf(2, K, np.sqrt(1 + K))),
    "noise that can vanish": (lambda a, rng: rng.normal(0, a * rng.poisson(1)), 0.0, np.exp(-1)),
    "gap in a walk": (lambda a, rng: rng.normal(a, 1, 2).cumsum(), [np.nan, 1], norm.pdf(1, 2 * A, 2**0.5)),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_with_hidden_draws_the_weight_averages_to_the_likelihood(kind, summed_or_not):
    simulator, y, likelihood = HIDDEN[kind]
    program = likelihood_of(simulator, y)
    ratios = np.exp(program.log_likelihoods(np.full((4000, 1), A), np.arange(4000), 16)[:, 0]) / likelihood
    assert (program.n_hidden or summed_or_not) and not program.restaged and stats.sem(ratios) < 0.01
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) + 1e-9


def behind_a_wall(a, rng):
    return eval("lambda x: x * (x > 0) if np.isreal(x) and float(x) else 0.0")(rng.normal(a))


def stateful(a, rng, calls=[]):  # noqa: B006
    calls.append(a)
    return rng.normal(a + len(calls))


REFUSED = {
    "two roots": (lambda a, rng: (z := rng.normal(a)) * z - z, 1.0),
    "a flat curve": (lambda a, rng: rng.binomial(1, a) * (z := rng.normal()) * (1 + z * z) ** 0.2, 0.0),
    "many roots": (lambda a, rng: np.sin(rng.normal(a, 3)), 0.5),
    "a parameter for a limit": (lambda a, rng: max(rng.normal(), a), 0.5),
    "a count times a parameter": (lambda a, rng: a * rng.poisson(3), 1.4),
    "sorted, but not exchangeable": (lambda a, rng: np.sort(rng.normal([0, a], [1, 2])), [0, 1]),
    "noise that can vanish about a parameter": (lambda a, rng: rng.normal(a, a * rng.poisson(1)), 0.3),
    "no noise": (lambda a, rng: [a, rng.normal(a)], [0.5, 1]),
    "code that cannot be read": (behind_a_wall, 0.0),
    "state": (stateful, 3.0),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_an_output_that_only_looks_like_its_draw_is_left_to_abc(kind):
    with pytest.raises(Unstageable):
        likelihood_of(*REFUSED[kind])


@pytest.mark.parametrize("datum", [-1, 2.5])
def test_an_impossible_datum_is_named(datum):
    with pytest.raises(Impossible, match="index 1"):
        likelihood_of(lambda a, rng: rng.poisson(a, 3), [1, datum, 2])


def test_a_graph_that_is_not_the_simulator_is_caught(monkeypatch):
    from reabc_nb.graph._scalars import FUNCTIONS

    monkeypatch.setitem(FUNCTIONS, "tanh", FUNCTIONS["arctan"])
    with pytest.raises(Unstageable, match="does not do what it does"):
        likelihood_of(lambda a, rng: np.tanh(rng.normal(a)), 0.5)


def test_no_symbol_is_left_in_the_users_objects():
    simulator = Scaled(2.0)
    likelihood_of(simulator, {"y": [1, 2]})
    assert type(simulator.rng) is OldAndNew and np.isfinite(simulator({"a": 1})["y"]).all()


def test_an_arm_that_is_never_taken_cannot_act():
    def simulator(a, rng):
        if a > 1e9:
            sys.exit("out of range")
        return rng.normal(a)

    assert likelihood_of(simulator, 0.5).restaged
