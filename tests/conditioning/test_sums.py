"""Exact sums agree with brute force, in the likelihood and in the hidden draws given the data."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.stats import norm
from support import from_text, likelihood_of, slow

from reabc_nb.conditioning._hidden import is_smooth
from reabc_nb.core._likelihood import account_of
from reabc_nb.core._steps import Impossible
from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._derivatives import gradient
from reabc_nb.graph._filtering import run
from reabc_nb.replay._replaying import replay

A = 0.75  # the parameter's value
N_PATHS = 4000


def exact_log_likelihood(likelihood, a=A):
    assert not likelihood.n_hidden and not likelihood.restaged and likelihood.found.passes
    return likelihood.log_likelihoods(np.array([[a]]), np.zeros(1, int), 1)[0, 0]


def given_the_data(likelihood, name, a=A, **args):
    kept = {"theta": np.array([[a]]), "widths": np.zeros(0)}
    return replay(likelihood, kept, np.zeros(N_PATHS, int), args, [name], np.random.default_rng(0))


def assert_moments(draws, mean, variance):
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= 4.5 * np.sqrt(variance / len(draws)) + 1e-9)


def assert_slope(likelihood, a=A):
    weights = likelihood.found.weights
    slope = run(assemble([], gradient(weights, [likelihood.run.stage.graph.input(0)])), np.array([[a]]))[0, 1]
    rise = exact_log_likelihood(likelihood, a + 1e-6) - exact_log_likelihood(likelihood, a - 1e-6)
    assert slope == pytest.approx(rise / 2e-6, rel=1e-4, abs=1e-5)


class Scripted:
    """A generator whose outcomes follow a script, and take their first value once that has run out."""

    def __init__(self, script):
        self.script = script
        self.widths = []
        self.chance = 1.0

    def pick(self, chances):
        k = self.script[len(self.widths)] if len(self.widths) < len(self.script) else 0
        self.widths.append(len(chances))
        self.chance *= chances[k]
        return k

    def binomial(self, n, p):
        if not 0 <= p <= 1:
            raise ValueError
        return self.pick([math.comb(int(n), k) * p**k * (1 - p) ** (n - k) for k in range(int(n) + 1)])

    def choice(self, n, p):
        return self.pick(p)

    def integers(self, n):
        return self.pick([1 / n] * n)

    def random(self):
        """Enough for a uniform that is only compared with quarters."""
        return (self.integers(4) + 0.5) / 4


def every_run(function, a=A):
    """The chance and the result of each run that raises no error."""
    waiting = [[]]
    while waiting:
        script = waiting.pop()
        rng = Scripted(script)
        try:
            result = function(a, rng)
            yield rng.chance, result
        except ValueError:
            pass
        for k in range(len(script), len(rng.widths)):
            waiting += [[*script, *[0] * (k - len(script)), other] for other in range(1, rng.widths[k])]


MOVES = [
    "s = rng.binomial(1, 0.2 + 0.3 * a * s)",
    "s = rng.binomial(s, a)",
    "s = rng.binomial(2, a / (1 + r))",
    "r = rng.binomial(1, a * s) if s < 2 else 0",  # which would fail in the state 2
    "s = rng.choice(3, p=np.array([[a, 1 - a, 0], [0, 0.5, 0.5], [a / 2, a / 2, 1 - a]])[s])",
    "s = (s + rng.integers(2)) % 3",
    "r = int(rng.random() < 0.25 + 0.25 * s)",
    "u = rng.random(); s = int(u < 0.25) + int(u < 0.75); r = r if u < 0.5 else 1 - r",
    "s = s if 2 * rng.random() - 1 > 0.5 * r else r",
    "r = 1 - r if rng.binomial(1, a / 3) else r",
    "s, r = r, min(s, 1)",
]
READINGS = {
    "rng.normal(m, 0.6)": lambda y, m: norm.pdf(y, m, 0.6),
    "rng.binomial(1, 0.6 * (m > 0.1))": lambda y, m: stats.bernoulli.pmf(y, 0.6 * (m > 0.1)),
    "rng.poisson(m)": stats.poisson.pmf,
    "rng.binomial(2, m / 4)": lambda y, m: stats.binom.pmf(y, 2, m / 4),
    "1.0 * (rng.random(len(m)) < m / 4)": lambda y, m: stats.bernoulli.pmf(y, m / 4),
}
PROGRAM = """
def hidden(a, rng):
    {body}
    return np.array(m)

def simulator(a, rng):
    m = hidden(a, rng)
    return {reading}
"""


def generated(lines, reading, path):
    """The names in a module that has the simulator, and the function `hidden` that it reads."""
    return from_text(PROGRAM.format(body="\n    ".join(lines), reading=reading), path / "generated.py").__globals__


def with_gaps(y, source):
    gaps = source.random(len(y)) < 0.25
    gaps[[0, -1]] = False
    return np.where(gaps, np.nan, y)


@pytest.mark.parametrize("seed", [*range(8), *map(slow, range(8, 40))])
def test_generated_chains_against_every_path(seed, tmp_path):
    source = np.random.default_rng(seed)
    lines = ["s, r, m = rng.integers(3), 0, []", "m.append(a * s + r)"]
    for move in source.choice(MOVES, 5):
        lines += [move, "m.append(a * s + r)"]
    reading = list(READINGS)[seed % len(READINGS)]
    module = generated([*lines, "m.append(a * s + r)"], reading, tmp_path)
    chances, means = map(np.array, zip(*every_run(module["hidden"])))
    truth = means[source.choice(len(means), p=chances / chances.sum())]
    y = with_gaps(eval(reading, {"rng": source, "m": truth}), source)
    joint = chances * np.prod(READINGS[reading](y, means)[:, ~np.isnan(y)], axis=1)

    likelihood = likelihood_of(module["simulator"], y, {"a": stats.uniform(0, 1)})
    assert exact_log_likelihood(likelihood) == pytest.approx(np.log(joint.sum()), abs=1e-9)
    mean = joint @ means / joint.sum()
    assert_moments(given_the_data(likelihood, "m")["m"], mean, joint @ (means - mean) ** 2 / joint.sum())
    assert_slope(likelihood, 0.4)


class Units:
    """A generator whose normals are all 0, but for one that is 1."""

    def __init__(self, k):
        self.k = k
        self.count = itertools.count()

    def normal(self, mean=0.0, sd=1.0):
        return mean + sd * (next(self.count) == self.k)


def mean_and_covariance(function, a=A, most=100):
    mean = function(a, Units(None))
    loads = np.array([function(a, Units(k)) - mean for k in range(most)])
    return mean, loads.T @ loads


LINEAR_MOVES = [
    "x = a * x + rng.normal(0, a)",
    "x, v = x + v, v + rng.normal(0.1, 0.3)",
    "x, v, w = rng.normal(0.5 * x - a * v + w / 4), x, v",
    "e = rng.normal(); x, w = x + e, w - e * a",
    "v = v / (1 + a) - x",
    "x = x + rng.normal(0, 2) if a > 0.5 else v + rng.normal(0, np.sqrt(0.5 - a))",
    "x = x + rng.normal(0, max(a - 0.9, 0))",  # a scale of exactly 0
    "x, v, w = np.array([[a, 1, 0], [0, np.sqrt(a), 0], [0, 0, -1]]) @ np.array([x, v, w])",
    "w = rng.normal(1, 3)",
]


@pytest.mark.parametrize("seed", [*range(6), *map(slow, range(6, 40))])
def test_generated_linear_models_against_their_covariance(seed, tmp_path):
    source = np.random.default_rng(seed)
    lines = ["x, v, w, m = rng.normal(1, 5), rng.normal(), 0.0, []"]
    for move in source.choice(LINEAR_MOVES, 14):
        lines += [move, f"m.append({source.choice(['x', 'x + w', '2 - a * x', '(x - v) / a'])})"]
    lognormal = seed % 2
    module = generated(lines, "rng.lognormal(m, a / 2)" if lognormal else "rng.normal(m, a / 2)", tmp_path)
    mean, covariance = mean_and_covariance(module["hidden"])
    y = with_gaps(source.normal(module["hidden"](A, source), A / 2), source)
    seen = ~np.isnan(y)
    of_data = covariance[seen][:, seen] + A**2 / 4 * np.eye(seen.sum())
    exact = stats.multivariate_normal(mean[seen], of_data).logpdf(y[seen]) - lognormal * y[seen].sum()

    likelihood = likelihood_of(module["simulator"], np.exp(y) if lognormal else y, {"a": stats.uniform(0, 1)})
    assert exact_log_likelihood(likelihood) == pytest.approx(exact, abs=1e-7)
    gain = np.linalg.solve(of_data, covariance[seen]).T
    centre = mean + gain @ (y - mean)[seen]
    spread = covariance - gain @ covariance[seen]
    draws = given_the_data(likelihood, "m")["m"]
    assert_moments(draws, centre, np.diag(spread))
    products = (draws - centre)[:, 1:] * (draws - centre)[:, :-1]
    assert_moments(products, np.diag(spread, 1), products.var(axis=0))


def rising_chance(a, rng):
    """It fails if all three steps are taken. The last step is read by one output alone."""
    steps = 0
    readings = []
    for _ in range(3):
        steps += rng.binomial(1, a)
        readings.append(rng.binomial(1, 0.1 + 0.4 * steps))
    return readings


def test_one_value_of_a_choice_that_fails_does_not_spoil_the_others(summed_or_not):
    exact = sum(chance for chance, readings in every_run(rising_chance) if readings == [1, 1, 1])
    likelihood = likelihood_of(rising_chance, np.ones(3, int))
    estimate = likelihood.log_likelihoods(np.array([[A]]), np.zeros(1, int), 40_000)[0, 0]
    assert estimate == pytest.approx(math.log(exact), abs=1e-9 if summed_or_not else 0.03)


@pytest.mark.parametrize("n", [3, 1200], ids=["single", "plate"])
def test_a_component_that_fails_does_not_spoil_a_mixture(n):
    def mixture(a, rng):
        return rng.normal(0, np.where(rng.random(n) < 1e-5, 0.5 - a, 1.0))

    y = np.random.default_rng(0).normal(size=n)
    likelihood = likelihood_of(mixture, y)
    found = likelihood.log_likelihoods(np.array([[A]]), np.zeros(1, int), 1)[0, 0]
    assert not likelihood.n_hidden and found == pytest.approx(n * math.log1p(-1e-5) + norm.logpdf(y).sum())


@pytest.mark.parametrize("factors", [[2.0, -1.5, 0.7], [2.0, 0.0, 0.7]], ids=["signed", "zero"])
def test_a_shared_state_with_a_table_of_factors(factors):
    """No datum here is an atom, though the factors' range holds 0."""
    centres, factors = np.array([0.31, -1.27, 2.2]), np.array(factors)

    def simulator(a, rng):
        k = rng.integers(3)
        return np.append(centres[k] + factors[k] * rng.standard_normal(2), rng.normal(a + k))

    y = np.array([0.9, -0.4, 1.6])
    states = np.flatnonzero(factors)
    pair = norm.pdf(y[:2, None], centres[states], abs(factors[states])).prod(axis=0)
    exact = np.sum(pair * norm.pdf(y[2], A + states)) / 3
    assert exact_log_likelihood(likelihood_of(simulator, y)) == pytest.approx(np.log(exact))


def chain_that_fails(a, rng):
    s, m = rng.integers(3), []
    for _ in range(3):
        m.append(s)
        s = rng.binomial(2, 0.1 + a * s)  # NumPy refuses this in the state 2
    return np.array([*m, s])


def change_point(a, rng):
    return np.where(np.arange(4) < rng.integers(5), a, 2.0)


def until_it_dies(a, rng):
    m = np.zeros(4)
    for year in range(4):
        if rng.random() > 0.75:
            break
        m[year] = 1 + a
    return m


@pytest.mark.parametrize("hidden", [chain_that_fails, change_point, until_it_dies])
def test_other_chains_against_every_path(hidden):
    y = np.array([1.2, 0.4, 1.9, 1.1])
    chances, means = map(np.array, zip(*every_run(hidden)))
    joint = chances * norm.pdf(y, means).prod(axis=1)
    likelihood = likelihood_of(lambda a, rng: rng.normal(hidden(a, rng)), y)
    assert exact_log_likelihood(likelihood) == pytest.approx(np.log(joint.sum()))


def test_a_chance_that_is_always_refused_is_a_miss_and_not_a_zero():
    likelihood = likelihood_of(lambda a, rng: rng.normal(rng.binomial(1, a), 1, 2), [0.3, 0.4])
    assert np.isnan(exact_log_likelihood(likelihood, 1.5))


def test_a_state_that_is_too_rare_for_a_double_can_come_back():
    def simulator(a, rng):
        return rng.normal(rng.binomial(1, a), 0.1, 60)

    y = np.repeat([0.0, 1.0], [29, 31])
    likelihood = likelihood_of(simulator, y)
    exact = special.logsumexp(np.log([1 - 1e-30, 1e-30]) + norm.logpdf(y, [[0], [1]], 0.1).sum(axis=1))
    assert exact_log_likelihood(likelihood, 1e-30) == pytest.approx(exact, rel=1e-12)


def test_data_that_no_path_gives_are_refused():
    def simulator(a, rng):
        alive = rng.binomial(1, a)
        return [rng.binomial(alive, a), rng.binomial(1 - alive, a)]

    with pytest.raises(Impossible):
        likelihood_of(simulator, [1, 1])


def test_a_lifetime_that_is_only_compared_is_summed_and_drawn_again():
    def simulator(a, rng):
        life = rng.exponential(2 * a)
        return rng.binomial(1, 0.5 * (np.arange(1, 4) < life))

    likelihood = likelihood_of(simulator, [1, 0, 0])
    masses = -np.diff(stats.expon.sf([1, 2, 3, np.inf], scale=2 * A)) * [0.5, 0.25, 0.125]
    assert exact_log_likelihood(likelihood) == pytest.approx(np.log(masses.sum()))
    chances = masses / masses.sum()
    years = np.minimum(given_the_data(likelihood, "life")["life"], 3).astype(int)
    assert_moments(years[:, None] == [1, 2, 3], chances, chances * (1 - chances))


def test_a_mixture_of_random_effects_takes_both_passes():
    def simulator(a, rng):
        effect = rng.normal(3 * rng.binomial(1, a, 2), 0.5)
        return rng.normal(effect[:, None], 1, (2, 3))

    y = np.array([[1.0, 2.5, 1.2], [0.1, 2.0, 1.9]])
    likelihood = likelihood_of(simulator, y)
    joint = np.array(
        [p * stats.multivariate_normal([mu] * 3, 0.25 + np.eye(3)).pdf(y) for mu, p in [(0, 1 - A), (3, A)]]
    )
    assert exact_log_likelihood(likelihood) == pytest.approx(np.log(joint.sum(axis=0)).sum())
    effects = given_the_data(likelihood, "effect")["effect"]
    assert_moments(effects, (4 * 3 * joint[1] / joint.sum(axis=0) + y.sum(axis=1)) / 7, effects.var(axis=0))


def test_states_are_summed_under_a_random_effect_which_is_left_smooth():
    def simulator(a, rng):
        there = rng.random(2) < special.expit(rng.normal(a))
        return rng.binomial(1, 0.6 * there[:, None], (2, 2))

    def given_effect(x):
        p = special.expit(x)
        return norm.pdf(x, A) * p * 0.24 * (p * 0.16 + 1 - p)

    likelihood = likelihood_of(simulator, [[1, 0], [0, 0]])
    assert likelihood.n_hidden == 1 and is_smooth(likelihood.found.weights)
    estimates = np.exp(likelihood.log_likelihoods(np.full((2000, 1), A), np.arange(2000), 8))
    assert_moments(estimates, integrate.quad(given_effect, -9, 9)[0], estimates.var())


def test_a_call_on_the_line_of_a_random_effect_is_still_noise():
    def simulator(a, rng):
        return rng.random(12) < special.expit(rng.normal(a, 1, 2)[np.arange(12) // 6])

    assert likelihood_of(simulator, np.arange(12) % 3 == 0).n_hidden == 2


def test_a_short_series_with_jumps_keeps_its_guides():
    def simulator(a, rng):
        x, y = 0.0, []
        for _ in range(5):
            x = a * np.sin(x) + rng.normal(0, 0.3)
            if rng.random() < 0.1:
                x += rng.normal(0, 4)
            y.append(rng.normal(x, 1e-6))
        return y

    y = np.array([0.2, -0.1, 5.0, -0.5, -0.3])
    steps = y - A * np.sin([0, *y[:-1]])
    exact = np.log(0.9 * norm.pdf(steps, 0, 0.3) + 0.1 * norm.pdf(steps, 0, np.hypot(0.3, 4))).sum()
    likelihood = likelihood_of(simulator, y)
    ratios = np.exp(likelihood.log_likelihoods(np.full((1000, 1), A), np.arange(1000), 64)[:, 0] - exact)
    assert ratios.std() < 1 and is_smooth(likelihood.found.weights)
    assert_moments(ratios, 1.0, ratios.var())


def test_a_change_point_is_summed_over_guided_steps():
    def simulator(a, rng):
        change = rng.integers(1, 8)
        x, y = 0.0, []
        for t in range(8):
            x = a * np.sin(x) + rng.normal(0, 0.5)
            y.append(rng.normal(x + 0.5 * (t >= change), 1e-6))
        return y

    y = np.array(simulator(A, np.random.default_rng(0)))
    changes = np.arange(1, 8)
    states = y - 0.5 * (np.arange(8) >= changes[:, None])
    chances = norm.pdf(states, A * np.sin(np.pad(states[:, :-1], [(0, 0), (1, 0)])), 0.5).prod(axis=1) / 7
    likelihood = likelihood_of(simulator, y)
    estimates = likelihood.log_likelihoods(np.full((5, 1), A), np.arange(5), 8)
    np.testing.assert_allclose(estimates, np.log(chances.sum()), atol=1e-4)  # the states are known to 1e-6

    kept = {"theta": np.full((N_PATHS, 1), A), "widths": np.zeros(0)}
    kept |= {"keys": np.arange(N_PATHS), "sizes": np.full(N_PATHS, 2)}
    runs = replay(likelihood, kept, np.arange(N_PATHS), {}, ["change", "x"], np.random.default_rng(0))
    posterior = chances / chances.sum()
    assert_moments(runs["change"][:, None] == changes, posterior, posterior * (1 - posterior))
    np.testing.assert_allclose(runs["x"], y[-1] - 0.5, atol=1e-5)


POPULATIONS = {
    "powers": lambda n, a, rng: n**a * rng.lognormal(0, 0.3),
    "a growth rate": lambda n, a, rng: n * np.exp((a - 1) * np.log(n) + rng.normal(0, 0.3)),
    "a quotient": lambda n, a, rng: np.exp(a * np.log(n)) / np.exp(0.3 * rng.normal()),
}
COUNTS = {
    "a factor": lambda n, rng: 20 * n * rng.lognormal(0, 0.2),
    "a location": lambda n, rng: rng.lognormal(np.log(20 * n), 0.2),
}


@pytest.mark.parametrize("grow", POPULATIONS)
@pytest.mark.parametrize("count", COUNTS)
def test_a_model_that_is_linear_in_logs_is_summed(grow, count):
    def simulator(a, rng):
        n, y = 1.0, []
        for _ in range(12):
            n = POPULATIONS[grow](n, a, rng)
            y.append(COUNTS[count](n, rng))
        return y

    y = np.array(simulator(A, np.random.default_rng(0)))
    loads = 0.3 * np.linalg.inv(np.eye(12) - A * np.eye(12, k=-1))
    states = loads @ loads.T
    readings = states + 0.04 * np.eye(12)
    likelihood = likelihood_of(simulator, y)
    exact = stats.multivariate_normal(cov=readings).logpdf(np.log(y / 20)) - np.log(y).sum()
    assert exact_log_likelihood(likelihood) == pytest.approx(exact, abs=1e-9)
    assert_slope(likelihood)
    runs = given_the_data(likelihood, "n")
    gain = np.linalg.solve(readings, states[-1])
    assert_moments(np.log(runs["n"]), gain @ np.log(y / 20), states[-1, -1] - gain @ states[-1])
    np.testing.assert_allclose(runs["output"][0], y)


def level(a, rng, days=30, start=1e6):
    x = rng.normal(0, start) + np.cumsum(rng.normal(0, 1, days))
    return rng.normal(x, a)


@pytest.mark.parametrize("error", [1e-8, 0.0])
def test_precise_readings_under_a_wide_start(error):
    y = np.cumsum(np.random.default_rng(0).normal(size=30))
    likelihood = likelihood_of(level, y)
    exact = norm.logpdf(y[0], 0, np.hypot(1e6, 1)) + norm.logpdf(np.diff(y)).sum()
    assert exact_log_likelihood(likelihood, error) == pytest.approx(exact, abs=1e-10)
    assert_moments(given_the_data(likelihood, "x", error)["x"], y, error**2)


def test_a_forecast_goes_on_from_the_summed_states():
    y = np.cumsum(np.random.default_rng(1).normal(size=30))
    runs = given_the_data(likelihood_of(level, y), "x", days=34)
    variance = (math.sqrt(1 + 4 * A**2) - 1) / 2  # of the level given the readings, once that has settled
    assert np.allclose(runs["output"][:, :30], y)
    squares = (runs["x"][:, 29:] - runs["x"][:, 29].mean()) ** 2
    assert_moments(squares, variance + np.arange(5), squares.var(axis=0))


def test_a_moving_average_that_cannot_be_inverted_keeps_its_digits():
    def hidden(a, rng):
        e = np.array([rng.normal() for _ in range(81)])
        return e[1:] + 2 * a * e[:-1]

    def simulator(a, rng):
        e = rng.normal(size=81)
        return e[1:] + 2 * a * e[:-1]

    y = hidden(0.9, np.random.default_rng(0))
    likelihood = likelihood_of(simulator, y)
    exact = stats.multivariate_normal(*mean_and_covariance(hidden, 0.9)).logpdf(y)
    assert exact_log_likelihood(likelihood, 0.9) == pytest.approx(exact)
    assert np.abs(given_the_data(likelihood, "e", 0.9)["e"]).max() < 6


def walk_with(step, n=40):
    def simulator(a, rng):
        x, y = 0.0, []
        for _ in range(n):
            x = step(x, a, rng)
            y.append(rng.normal(x))
        return y

    return simulator


LOOK_ALIKES = {
    "a bend": lambda x, a, rng: rng.normal(x - 1e-9 * x**2),
    "a floor far away": lambda x, a, rng: max(rng.normal(x), -1e6),
    "noise that grows with the state": lambda x, a, rng: rng.normal(x, abs(1 + 1e-9 * x)),
    "a product of two normals": lambda x, a, rng: x + rng.normal() * rng.normal(1, 1e-9),
    "the log of a sum": lambda x, a, rng: np.log(np.exp(rng.normal(x)) + 1e-9),
    "tails that are nearly normal": lambda x, a, rng: x + rng.standard_t(1e6),
    "jumps that never merge": lambda x, a, rng: a * x + rng.binomial(1, a),
    "jumps on a bent walk": lambda x, a, rng: rng.normal(np.sin(x), 1 + 9 * rng.binomial(1, a)),
    "a uniform that is compared and used": lambda x, a, rng: max(rng.random(), a * x),
}


@pytest.mark.parametrize("kind", LOOK_ALIKES)
def test_what_only_looks_summable_is_left_to_the_filter(kind):
    likelihood = likelihood_of(walk_with(LOOK_ALIKES[kind]), np.full(40, 0.5))
    assert likelihood.n_hidden >= 39 and not likelihood.found.passes
    assert likelihood.run.stage.graph.count < 300_000


def test_each_block_is_treated_by_itself_and_the_account_says_how():
    def simulator(a, rng):
        walk = np.cumsum(rng.normal(size=3))
        there = rng.binomial(1, a)
        rate = rng.gamma(2.0)
        return [*rng.normal(walk), *rng.poisson(there * a, 2), *rng.poisson(rate, 2)]

    likelihood = likelihood_of(simulator, [0.1, 0.5, 0.2, 0, 0, 1, 3])
    account = " ".join(account_of(likelihood))
    assert "3 draws are summed out by the Kalman filter (`rng.normal(size=3)` in simulator, line" in account
    assert "1 draw is summed out by the forward algorithm (`rng.binomial(1, a)` in" in account
    assert "1 draw is hidden (`rng.gamma(2.0)` in" in account
    chance = A * np.exp(-2 * A) / (A * np.exp(-2 * A) + 1 - A)
    assert_moments(given_the_data(likelihood, "there")["there"], chance, chance * (1 - chance))


def test_units_with_the_same_data_cost_nothing_more():
    def size(n):
        y = np.tile([[0, 0, 0], [0, 1, 0]], (n, 1))
        likelihood = likelihood_of(lambda a, rng: rng.binomial(1, a * rng.binomial(1, a, (2 * n, 1)), (2 * n, 3)), y)
        exact = np.log(A * (1 - A) ** 3 + 1 - A) + np.log(A**2 * (1 - A) ** 2)
        assert exact_log_likelihood(likelihood) == pytest.approx(n * exact)
        return len(likelihood.code.steps)

    assert size(3) == size(30)


def test_units_that_are_alike_have_states_of_their_own_and_a_replay_leaves_nothing_behind():
    def simulator(a, rng):
        there = rng.binomial(1, a, (3, 1))
        return rng.binomial(1, np.array([[0.2], [0.2], [0.5]]) * there, (3, 2))

    likelihood = likelihood_of(simulator, np.zeros((3, 2)))
    unseen = A * np.array([0.8, 0.8, 0.5]) ** 2
    assert len(likelihood.found.passes) == 2
    assert exact_log_likelihood(likelihood) == pytest.approx(np.log(unseen + 1 - A).sum())
    there = given_the_data(likelihood, "there")["there"][:, :, 0]
    chances = unseen / (unseen + 1 - A)
    assert_moments(there, chances, chances * (1 - chances))
    assert abs(np.corrcoef(there.T)[0, 1]) < 4.5 / np.sqrt(N_PATHS)
    n_nodes = len(likelihood.run.stage.graph.nodes)
    assert np.array_equal(given_the_data(likelihood, "there")["there"][:, :, 0], there)
    assert len(likelihood.run.stage.graph.nodes) == n_nodes


@pytest.mark.parametrize("y", [(0, 0, 0, 1), (0, 1, 0, 0), (0, 1, 0, 1), (1, 0, 1, 0), (0, 0, 0, 0)])
def test_states_that_a_late_sighting_settles(y):
    def simulator(a, rng):
        there = [rng.binomial(1, a)]
        there.append(rng.binomial(1, 0.2 + 0.5 * there[0]))
        return rng.binomial(1, 0.5 * np.repeat(np.array(there), 2))

    states = np.array(list(itertools.product([0, 1], repeat=2)))
    joint = stats.bernoulli.pmf(states, np.c_[[A] * 4, 0.2 + 0.5 * states[:, 0]]).prod(axis=1)
    joint *= stats.bernoulli.pmf(y, 0.5 * np.repeat(states, 2, axis=1)).prod(axis=1)
    chances = joint @ states / joint.sum()
    there = given_the_data(likelihood_of(simulator, list(y)), "there")["there"]
    assert_moments(there, chances, np.abs(chances * (1 - chances)))


def by_a_test(a, rng, years=4):
    seen, year = np.zeros(years), 0
    while year < years and rng.random() < a:
        seen[year] = rng.random() < 0.5
        year += 1
    return seen


def by_breaks(a, rng, years=4):
    seen, year = np.zeros(years), 0
    while True:
        if rng.random() > a:
            break
        seen[year] = rng.binomial(1, 0.5)
        year += 1
        if year == years:
            break
    return seen


def by_a_flag(a, rng, years=4):
    seen, year, alive = np.zeros(years), 0, True
    while alive and year < years:
        alive = rng.binomial(1, a) == 1
        if alive:
            seen[year] = rng.random() < 0.5
            year += 1
    return seen


@pytest.mark.parametrize("simulator", [by_a_test, by_breaks, by_a_flag])
def test_a_while_loop_that_a_counter_ends_is_summed(simulator):
    likelihood = likelihood_of(simulator, [0, 1, 0, 0])
    masses = (A / 2) ** np.arange(2, 5) * [1 - A, 1 - A, 1]  # of living for two, three and four years
    assert exact_log_likelihood(likelihood) == pytest.approx(np.log(masses.sum()))
    runs = given_the_data(likelihood, "year", years=5)
    chances = masses / masses.sum() @ [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1 - A, A]]
    assert np.all(runs["output"][:, :4] == [0, 1, 0, 0])
    assert_moments(runs["year"][:, None] == [2, 3, 4, 5], chances, chances * (1 - chances))


def test_a_panel_that_is_drawn_in_large_arrays_is_summed_too():
    def simulator(a, rng):
        x = rng.normal(0, 1, (2, 500))
        x[1] += a * x[0]
        return rng.normal(x)

    y = np.ones((2, 500))
    exact = stats.multivariate_normal(cov=[[2, A], [A, 2 + A**2]]).logpdf(y.T).sum()
    assert exact_log_likelihood(likelihood_of(simulator, y)) == pytest.approx(exact)
