"""A guided filter is unbiased, and needs few particles for precise readings, jumps and outliers."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import norm
from support import slow

from reabc_nb import ABCWarning, Model, infer
from reabc_nb.conditioning._observing import observe
from reabc_nb.core._model import likelihood_of
from reabc_nb.graph import _operations as ops
from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._filtering import log_estimates, run
from reabc_nb.graph._graph import Draw, Graph, apply
from reabc_nb.graph._scalars import FUNCTIONS, maximum, select
from reabc_nb.numerics import _laws as laws
from reabc_nb.replay._replaying import replay

LEVELS = np.arange(-4, 8, 0.004)
PRIOR = {"gain": norm(1, 0.1)}
STEPS, EVENTFUL = 8, 4  # the days, and that of a shift or an outlier
PARTICLES, FILTERS = 64, 1000


def drift(x, gain):
    return x + 0.3 * gain * np.sin(x)


class Part(NamedTuple):
    """A step or a reading: how it is simulated from `x`, and its density at `y`."""

    simulate: Callable
    density: Callable


def jumps(x, rng):
    x = x + rng.normal(0, 0.1)
    if rng.random() < 1e-3:
        x = x + rng.normal(0, 3)
    return x


def jump_density(y, x):
    return 0.999 * norm.pdf(y, x, 0.1) + 0.001 * norm.pdf(y, x, np.hypot(0.1, 3))


NORMAL = Part(lambda x, rng: rng.normal(x, 0.4), lambda y, x: norm.pdf(y, x, 0.4))
THREE = Part(lambda x, rng: x + rng.normal(0, 0.2, 3).sum(), lambda y, x: norm.pdf(y, x, 0.2 * 3**0.5))
HEAVY = Part(lambda x, rng: x + 0.05 * rng.standard_t(3), lambda y, x: stats.t.pdf(y, 3, x, 0.05))
GAMMA = Part(lambda x, rng: x + rng.gamma(4, 0.05), lambda y, x: stats.gamma.pdf(y - x, 4, scale=0.05))
JUMPS = Part(jumps, jump_density)
SWITCHED = Part(lambda x, rng: rng.normal(x, 0.1) + rng.binomial(1, 1e-3) * rng.normal(0, 3), jump_density)

PRECISE = Part(lambda x, rng: rng.normal(x, 0.01), lambda y, x: norm.pdf(y, x, 0.01))
LOGNORMAL = Part(lambda x, rng: rng.lognormal(x, 0.01), lambda y, x: stats.lognorm.pdf(y, 0.01, scale=np.exp(x)))
CURVED = Part(lambda x, rng: rng.normal(np.exp(x), 0.03), lambda y, x: norm.pdf(y, np.exp(x), 0.03))
RELATIVE = Part(lambda x, rng: rng.normal(9 + x, 0.002 * (9 + x)), lambda y, x: norm.pdf(y, 9 + x, 0.002 * (9 + x)))
POISSON = Part(lambda x, rng: rng.poisson(3e3 * np.exp(x)), lambda y, x: stats.poisson.pmf(y, 3e3 * np.exp(x)))
BINOMIAL = Part(
    lambda x, rng: rng.binomial(20_000, special.expit(x)), lambda y, x: stats.binom.pmf(y, 20_000, special.expit(x))
)
DISPERSED = Part(
    lambda x, rng: rng.negative_binomial(3e3, 3e3 / (3e3 + 1e4 * np.exp(x))),
    lambda y, x: stats.nbinom.pmf(y, 3e3, 3e3 / (3e3 + 1e4 * np.exp(x))),
)
ROUNDED = Part(
    lambda x, rng: max(np.round(rng.normal(100 * x, 1)), 0),
    lambda y, x: norm.cdf(y + 0.5, 100 * x) - (norm.cdf(y - 0.5, 100 * x) if y else 0),
)
SATURATING = Part(lambda x, rng: rng.normal(x / (9 + x), 0.002), lambda y, x: norm.pdf(y, x / (9 + x), 0.002))
STUDENT = Part(lambda x, rng: x + 0.02 * rng.standard_t(3), lambda y, x: stats.t.pdf(y, 3, x, 0.02))
CONTAMINATED = Part(
    lambda x, rng: x + rng.normal(0, 0.01) + (rng.random() < 0.01) * rng.normal(0, 5),
    lambda y, x: 0.99 * norm.pdf(y, x, 0.01) + 0.01 * norm.pdf(y, x, np.hypot(0.01, 5)),
)

# The step, the reading, what happens to the data, and the most variance in the estimate over the truth.
CASES = {
    "precise": (NORMAL, PRECISE, None, 0.01),
    "six sd out": (NORMAL, PRECISE, "shift", 0.01),
    "lognormal": (NORMAL, LOGNORMAL, None, 0.01),
    "three steps": (THREE, PRECISE, None, 0.01),
    "curved": (NORMAL, CURVED, None, 0.2),
    "relative": (NORMAL, RELATIVE, None, 0.2),
    "saturating": (NORMAL, SATURATING, None, 0.2),
    "poisson": (NORMAL, POISSON, None, 0.2),
    "binomial": (NORMAL, BINOMIAL, None, 0.2),
    "dispersed": (NORMAL, DISPERSED, None, 0.2),
    "rounded": (NORMAL, ROUNDED, None, 0.2),
    "gamma steps": (GAMMA, PRECISE, None, 0.2),
    "heavy steps": (HEAVY, PRECISE, "shift", 0.5),
    "a rare jump": (JUMPS, PRECISE, "shift", 0.5),
    "a switched jump": (SWITCHED, PRECISE, "shift", 0.5),
    "heavy noise": (NORMAL, STUDENT, "outlier", 0.5),
    "contamination": (NORMAL, CONTAMINATED, "outlier", 0.5),
}
QUICK = "precise", "poisson", "a rare jump"


def series_of(step, reading, shift=0.0):
    move, read = step.simulate, reading.simulate

    def series(gain, rng):
        x, y = 0.5, []
        for day in range(STEPS):
            x = move(drift(x, gain), rng) + (shift if day == EVENTFUL else 0.0)
            y.append(read(x, rng))
        return y

    return series


def forward(step, reading, data):
    """The log likelihood at a gain of 1, by the forward algorithm on a fine grid."""
    levels, belief, total = np.array([0.5]), np.ones(1), 0.0
    for y in data:
        seen = reading.density(y, LEVELS) * (LEVELS[1] - LEVELS[0])
        near = seen > 1e-14 * seen.max()
        joint = belief @ step.density(LEVELS[near], drift(levels, 1)[:, None]) * seen[near]
        some = joint > 1e-14 * joint.max()
        levels, belief, total = LEVELS[near][some], joint[some] / joint.sum(), total + np.log(joint.sum())
    return total


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in CASES])
def test_the_estimate_is_unbiased_and_steady(name, monkeypatch):
    monkeypatch.setattr("reabc_nb.conditioning._observing.is_promising", lambda *_: False)  # so few coins can be summed
    step, reading, event, most_variance = CASES[name]
    y = np.array(series_of(step, reading, 2.5 * (event == "shift"))(1.0, np.random.default_rng(0)), float)
    y[EVENTFUL] += 5 * (event == "outlier")
    model = Model.from_simulator(series_of(step, reading), prior=PRIOR, observed=y)
    found = model.log_likelihood(np.ones((FILTERS, 1)), particles=PARTICLES, seed=1)
    ratios = np.exp(found - forward(step, reading, y))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) + 1e-6
    assert ratios.var() < most_variance


@pytest.mark.slow
def test_a_guided_path_is_retraced():
    def counts(gain, rng):
        x, levels, y = 0.5, [], []
        for _ in range(2 * STEPS):
            x = drift(x, gain) + rng.normal(0, 0.1) + rng.binomial(1, 1e-3) * rng.normal(0, 3)
            levels.append(x)
            y.append(rng.poisson(1e4 * np.exp(x)))
        return y

    y = np.array(counts(1.0, np.random.default_rng(0))) * np.where(np.arange(2 * STEPS) >= 4, 20, 1)
    runs = infer(counts, prior=PRIOR, observed=y, seed=1, progress=False).simulate(400, keep=["levels"], seed=0)
    scores = (runs["levels"] - np.log(y / 1e4)) * np.sqrt(y)  # which each count alone makes standard normal
    assert np.all(runs["output"] == y) and abs(scores.std() - 1) < 0.1 and np.abs(scores.mean(axis=0)).max() < 0.5


def test_a_groups_effect_keeps_its_strata():
    def counts(gain, rng):
        return rng.poisson(np.exp(4 * gain + rng.normal(0, 0.3, (10, 1))), (10, 3))

    y = counts(1.0, np.random.default_rng(0))
    z = np.arange(-8, 8, 0.01)
    masses = stats.poisson.pmf(y[:, :, None], np.exp(4 + 0.3 * z)).prod(axis=1) @ norm.pdf(z) * 0.01
    found = Model.from_simulator(counts, prior=PRIOR, observed=y).log_likelihood(
        np.ones((50, 1)), particles=256, seed=1
    )
    assert np.mean((found - np.log(masses).sum()) ** 2) < 0.005  # independent draws would give about 0.1


STEP_LAWS = [(laws.GAUSSIAN,)] * 4 + [
    (laws.STUDENT, 3.0),
    (laws.GAMMA, 2.0),
    (laws.GAMMA, 0.002),
    (laws.BETA, 2.0, 3.0),
]
STEP_LAWS += [(laws.FLAT,), (laws.EXPONENTIAL,), (laws.LAPLACE,), (laws.POISSON, 2.0)]
MOVES = [
    lambda x, draw: x + draw(),
    lambda x, draw: 0.5 * draw() - x,
    lambda x, draw: x * np.exp(0.2 * np.tanh(draw())),
    lambda x, draw: x + draw(laws.BINOMIAL, 1.0, 0.3) * draw(),
    lambda x, draw: select(draw(laws.FLAT) < 0.3, x + draw(), x),
    lambda x, draw: select(x < 0.5, x + draw(), 2 * x),
    lambda x, draw: maximum(x + draw(), 0.0),
    lambda x, draw: (moved := x + draw()) / (1 + moved * moved),
    lambda x, draw: np.log(x + draw()),
    lambda x, draw: x + draw(laws.GAMMA, apply(ops.NON_NEGATIVE, x + 1)),
]
READINGS = [
    lambda x, draw: x + 0.2 * draw(laws.GAUSSIAN),
    lambda x, draw: np.exp(0.3 * x + 0.1 * draw(laws.GAUSSIAN)),
    lambda x, draw: x * (1 + 0.2 * draw(laws.LOGISTIC)) + 0.1 * draw(laws.GAUSSIAN),
    lambda x, draw: x + 0.5 * draw(laws.FLAT),
    lambda x, draw: np.exp(np.tanh(x)) * draw(laws.GAMMA, 30.0),
    lambda x, draw: draw(laws.POISSON, apply(ops.NON_NEGATIVE, 100 + 40 * x)),
    lambda x, draw: draw(laws.BINOMIAL, 200.0, apply(ops.CHANCE, FUNCTIONS["expit"](x))),
    lambda x, draw: maximum(np.floor(5 * x + draw(laws.GAUSSIAN)), 0.0),
    lambda x, draw: x + select(draw(laws.FLAT) < 0.1, 2 * draw(laws.GAUSSIAN), 0.1 * draw(laws.GAUSSIAN)),
]


@pytest.mark.parametrize("seeds", [range(15), slow(range(15, 120))], ids=["quick", "long"])
def test_guides_do_not_change_the_likelihood_of_a_generated_series(seeds):
    scores = []
    for seed in seeds:
        rng, graph, addresses = np.random.default_rng(seed), Graph(), itertools.count()

        def draw(*law, rng=rng, graph=graph, addresses=addresses):
            kind, *shapes = law or STEP_LAWS[rng.integers(len(STEP_LAWS))]
            return graph.draw(Draw(kind, next(addresses)), *shapes)

        x, outputs = graph.input(0), []
        for _ in range(2):
            for move in rng.choice(MOVES, rng.integers(1, 4)):
                x = move(x, draw)
            outputs.append(rng.choice(READINGS)(x, draw))
        runs = run(assemble([], outputs, assemble([0.0])), np.ones((200, 1)), rng.integers(2**62, size=(200, 1)))[:, 1:]
        y = runs[np.argmax(np.isfinite(runs).all(axis=1))]
        with np.errstate(all="ignore"):
            guided, blind = (observe(graph, outputs, y, guides=guides, sums=False) for guides in (True, False))
        assert guided.treatments == blind.treatments and guided.atoms == blind.atoms
        if guided.solver.has_guided and not blind.loose:
            logs = [
                log_estimates(assemble(x.weights), np.ones((100, 1)), np.arange(100), 1000) for x in (guided, blind)
            ]
            first, second = np.nan_to_num(np.exp(logs))
            scores.append((first.mean() - second.mean()) / (np.hypot(stats.sem(first), stats.sem(second)) + 1e-300))
    assert len(scores) > len(seeds) / 2 and np.abs(scores).max() < 4.5, dict(enumerate(np.round(scores, 1)))


def assert_steady(simulator, y, exact, particles, most_variance):
    """Returns the model, whose filter must be unbiased at a gain of 1, and have at most this relative variance."""
    model = Model.from_simulator(simulator, prior=PRIOR, observed=y)
    ratios = np.exp(model.log_likelihood(np.ones((200, 1)), particles=particles, seed=1) - exact)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) and ratios.var() < most_variance
    return model


def through_readings(y, values_near, first, transition, reading):
    """The log likelihood of a chain whose state is sure to be among the `values_near` each datum."""
    x = np.array([first])
    chances = np.ones(1)
    total = 0.0
    for datum in y:
        near = values_near(datum)
        chances = chances @ transition(near, x[:, None]) * reading(datum, near)
        total += np.log(chances.sum())
        chances /= chances.sum()
        x = near
    return total


def test_a_precisely_read_count_is_guided():
    def herd(gain, rng):
        n, y = 20_000, []
        for _ in range(10):
            n = rng.poisson(gain * n)
            y.append(rng.normal(n, 0.5))
        return y

    y = herd(1.0, np.random.default_rng(0))
    near = np.arange(-4, 5)
    exact = through_readings(y, lambda y: round(y) + near, 20_000, stats.poisson.pmf, lambda y, n: norm.pdf(y, n, 0.5))
    assert_steady(herd, y, exact, PARTICLES, 0.2)


@pytest.mark.slow
def test_a_change_point_in_a_long_series_is_tossed_for_with_noise_that_falls():
    def series(gain, rng, change=None):
        change = change or rng.integers(1, 200)
        x, y = 0.0, []
        for t in range(200):
            x = gain * np.sin(x) + rng.normal(0, 0.3)
            y.append(rng.normal(x + 4 * (t >= change), 0.003))
        return np.array(y)

    y = series(1.0, np.random.default_rng(0), 150)
    exact = -np.log(199) + through_readings(  # any other day would need two steps of 13 standard deviations
        y - 4 * (np.arange(200) >= 150),
        lambda y: y + 0.002 * np.arange(-9, 10),
        0.0,
        lambda y, x: 0.002 * norm.pdf(y, np.sin(x), 0.3),
        lambda y, x: norm.pdf(y, x, 0.003),
    )
    model = assert_steady(lambda gain, rng: series(gain, rng), y, exact, 512, 0.1)
    assert "summed out" not in str(model.describe())


@pytest.mark.parametrize("coin", [lambda rng: rng.random() < 0.01, slow(lambda rng: rng.binomial(1, 0.01))])
def test_a_level_that_shifts_is_summed_given_its_coins(coin, monkeypatch):
    monkeypatch.setattr("reabc_nb.conditioning._forward.MOST_CASES", 4)  # as in a series that is too long to enumerate

    def series(gain, rng):
        levels = np.cumsum([coin(rng) * rng.normal(0, 5) for _ in range(10)])
        return rng.normal(levels, 0.3 * gain)

    y = np.random.default_rng(0).normal(6 * (np.arange(10) >= 4), 0.3)
    coins = np.array(list(itertools.product([0, 1], repeat=10)))
    loads = 5 * np.tri(10) * coins[:, None]
    signal = loads @ loads.transpose(0, 2, 1)
    total = signal + 0.09 * np.eye(10)
    solved = np.linalg.inv(total) @ y
    logs = stats.bernoulli.logpmf(coins, 0.01).sum(axis=1) - (solved @ y + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    model = assert_steady(series, y, special.logsumexp(logs), 256, 0.1)
    assert "10 draws are summed out by the Kalman filter" in str(model.describe())

    kept = {"theta": np.ones((400, 1)), "widths": np.zeros(0)}
    levels = replay(likelihood_of(model), kept, np.arange(400), {}, ["levels"], np.random.default_rng(0))["levels"]
    means = special.softmax(logs) @ (signal @ solved[:, :, None])[:, :, 0]
    assert np.all(np.abs(levels.mean(axis=0) - means)[4:] < 4 * stats.sem(levels)[4:])
    assert abs(levels[:, -1].std() / (0.3 / np.sqrt(6)) - 1) < 4 / np.sqrt(2 * 400)


def test_the_default_filter_grows_until_it_is_steady_or_warns(monkeypatch):
    def squares(gain, rng):  # which guide nothing
        x, y = 0.0, []
        for _ in range(5):
            x = np.sin(gain * x) + rng.normal()
            y.append(rng.normal(x**2, 1e-3))
        return y

    y = np.array([0.5, 1.2, 0.8, 2.0, 1.5])
    roots = np.array([-1, 1])
    exact = through_readings(
        y, lambda y: roots * np.sqrt(y), 0.0, lambda y, x: norm.pdf(y, np.sin(x)), lambda y, x: 0.5 / np.abs(x)
    )
    model = Model.from_simulator(squares, prior=PRIOR, observed=y)
    assert np.abs(model.log_likelihood(np.ones((8, 1)), seed=1) - exact).max() < 4
    monkeypatch.setattr("reabc_nb.core._evaluating.SECONDS", 0)
    with pytest.warns(ABCWarning, match="probably too low"):
        model.log_likelihood([1.0], seed=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The log likelihood is probably too low")
def test_the_default_filter_grows_after_a_shift_in_the_level():
    def shifting(gain, rng):
        x, y = rng.normal(), []
        for _ in range(120):
            y.append(gain * x + 0.5 * rng.standard_t(5))
            x = 0.98 * x + rng.normal(0, 0.2)
        return np.array(y)

    y = shifting(1.0, np.random.default_rng(0)) + 3.5 * (np.arange(120) >= 60)
    grid, spacing = np.linspace(-8, 8, 801, retstep=True)
    moves = spacing * norm.pdf(grid, 0.98 * grid[:, None], 0.2)
    mass = spacing * norm.pdf(grid)
    for datum in y:
        mass = mass * stats.t.pdf(datum, 5, grid, 0.5) @ moves
    model = Model.from_simulator(shifting, prior=PRIOR, observed=y)
    errors = np.array([model.log_likelihood([1.0], seed=seed) for seed in range(4)]) - np.log(mass.sum())
    assert np.sqrt(np.mean(errors**2)) < 1.5
