"""A staged simulator is the user's: its graph returns what it does, and its draws have their laws."""

import random
from itertools import count

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import special, stats
from simulators import simulators
from support import from_text, likelihood_of, sized, slow

from reabc_nb.compiler._freezing import digest
from reabc_nb.conditioning._unfolding import Copy
from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._filtering import run
from reabc_nb.graph._graph import Unstageable
from reabc_nb.staging._arrays import objects
from reabc_nb.staging._checking import agrees
from reabc_nb.staging._distributions import DISTRIBUTIONS
from reabc_nb.staging._stage import Stage

N, FILES = 4000, count()


def staged(simulator):
    stage = Stage(exact=False)
    with np.errstate(all="ignore"):
        return stage, objects(stage.call(simulator)(stage.graph.input(0), stage.rng)).ravel().tolist()


def assert_same_law(simulator):
    """On the machine, each output has the law that it has under the real generators."""
    keys = np.random.default_rng(0).integers(2**62, size=(N, 2))
    stage, outputs = staged(simulator)
    ours = run(assemble([], list(map(Copy(stage.graph).value, outputs)), assemble([0.0])), np.full((N, 1), 0.7), keys)[
        :, 1:
    ]
    rng, _ = np.random.default_rng(1), (random.seed(1), np.random.seed(1))
    theirs = np.array([np.ravel(simulator(0.7, rng)) for _ in range(N)], float)
    for a, b in zip([*ours.T, ours.prod(axis=1)], [*theirs.T, theirs.prod(axis=1)], strict=True):
        assert stats.ks_2samp(a.round(9), b.round(9), method="asymp").pvalue > 1e-5


CALLS = [
    f"rng.{call}"
    for call in (
        "normal(a, 2); standard_normal(); random(); uniform(a, 3); exponential(a); standard_exponential(); "
        "laplace(a, 2); logistic(a, 2); gamma(a, 2); standard_gamma(a); chisquare(a); beta(a, 2); standard_t(a); "
        "standard_cauchy(); gumbel(a, 2); lognormal(a, 2); weibull(a); rayleigh(a); pareto(a); power(a); "
        "poisson([a, 40 * a]); binomial([5, 90], a); negative_binomial(2.5, a); geometric(a); integers(2, 5); "
        "integers(3, endpoint=True); choice([4, 1, 7], 2, p=[a, 0.1, 0.9 - a]); multinomial(9, [a, 0.1, 0.9 - a]); "
        "dirichlet([a, 2, 3]); multivariate_normal([1, a], [[1, a], [a, 2]]); integers(3, size=2, dtype=int); "
        "multivariate_normal([0, 0], [[a, a], [a, a]]); wald(a, 2); triangular(0, a, 3); vonmises(4 * a, 2); "
        "f(3, 9 * a); "
        "noncentral_chisquare(2, a); noncentral_f(3, 9, a); hypergeometric(7, 4, 5); zipf(3 + a); logseries(a); "
        "multivariate_hypergeometric([4, 2, 5], 6); exponential(a, rng.poisson(2)).sum()"
    ).split("; ")
]
CALLS += [f"np.random.{call}" for call in ("randn(2)", "rand()", "randint(2, 5)", "uniform(a, -1)", "random_sample(2)")]
CALLS += [
    f"random.{call}"
    for call in (
        "random(); uniform(a, 3); expovariate(a); gammavariate(a, 2); betavariate(a, 2); lognormvariate(a, 2); "
        "weibullvariate(a, 2); paretovariate(a); randint(2, 5); randrange(4); choice([3, a]); gauss(a, 2); "
        "normalvariate(a, 2); choices([3, 5], [a, 1], k=2); triangular(0, 2, a); vonmisesvariate(a, 2)"
    ).split("; ")
] + ["random.binomialvariate(5, a)"] * hasattr(random, "binomialvariate")
CALLS += [
    f"stats.{family}.rvs({arguments}, random_state=rng)"
    for families, arguments in {
        "norm uniform expon laplace logistic cauchy gumbel_r rayleigh halfnorm halfcauchy": "a, 2",
        "gamma chi2 t weibull_min lomax lognorm invgamma pareto": "a, 1, 2",
        "beta truncnorm burr": "a, 2, scale=3",
        "vonmises": "a, 3",
        "dirichlet": "[a, 2], 2",
        "multivariate_normal": "[0, 1], a",
        "poisson geom bernoulli": "a, 1",
        "binom nbinom": "5, a",
        "randint": "2, 5",
        "betabinom": "5, a, 2",
    }.items()
    for family in families.split()
]


def test_the_table_has_every_staged_distribution():
    tested = {call.partition("(")[0].removesuffix(".rvs") for call in CALLS}
    assert set(" ".join(DISTRIBUTIONS).split()) - tested <= {"random.binomialvariate"}  # which is new in Python 3.12


@pytest.mark.parametrize("call", [slow(call) if "vonmises" in call else call for call in CALLS])
def test_a_draw_has_its_law(call, tmp_path):
    text = f"import random\nfrom scipy import stats\ndef simulator(a, rng): return {call}"
    assert_same_law(from_text(text, tmp_path / "law.py"))


def nested_loops(a, rng):
    total, path = 0.0, np.zeros(3)
    for day in range(3):
        for _ in range(rng.poisson(2)):
            wait = rng.exponential(a)
            if wait > 1.5:
                break
            if wait < 0.1:
                continue
            total += wait
        else:
            total -= 1
        path[day] = total
    return path


def recorded_on_a_grid(a, rng):
    now, k, size, seen = 0.0, 0, 3, np.zeros(4)
    while k < 4:
        now += rng.exponential(1 / (a * size + 1))
        while k < 4 and now > k + 1:
            seen[k] = size
            k += 1
        size = size + 1 if rng.random() < 0.5 else max(size - 1, 0)
    return seen


def reactions(a, rng):
    state, changes, now = np.array([6, 2]), np.array([[-1, 1], [0, -1]]), 0.0
    while state[1] > 0:
        rates = np.array([a * state[0] * state[1] / 4, 1.0 * state[1]])
        now += rng.exponential(1 / rates.sum())
        if now > 2:
            break
        state += changes[rng.choice(2, p=rates / rates.sum())]
    return state


def capped(x):
    if x > 1:
        return 1.0
    if not x > -1 or 0.1 < x < 0.2:
        return -1.0
    return x


class Base:
    def __init__(self, a):
        self.a, self.log = a, []


class Walker(Base):
    def __init__(self, a, rng):
        super().__init__(a)
        self.rng, self.place = rng, [0.0, 0.0]

    def step(self):
        if self.rng.random() < self.a:
            self.place[0] += capped(self.rng.normal())
            self.log.append(1)
        else:
            self.place[1], self.a = self.place[1] - 1, self.a / 2
            self.log.append(0)


def objects_and_tables(a, rng):
    walker = Walker(a, rng)
    for _ in range(3):
        walker.step()
    table = pd.DataFrame({"x": walker.place, "y": [sum(walker.log), any(x > 0 for x in walker.place)]})
    return [*table["x"], *table["y"]]


def views(a, rng):
    table = np.zeros((2, 3))
    row, z = table[1], rng.normal(size=3)
    if z[0] > 0:
        row += z
        table[:, 0] = a
    return [*table.max(axis=0), np.std(z), np.sort(z)[1], np.dot(z, row)]


def searches(a, rng):
    z, steps, u = rng.normal(a, 1, 4), np.full(4, a), rng.random()
    steps[1 : rng.integers(-2, 4)] = 3.0
    places = [
        np.digitize(z[0], [0, a]),
        np.searchsorted([0, a], z[1]),
        z.argmax(),
        np.argmin(z),
        np.argmax(u < steps / 4),
    ]
    summaries = [np.median(z), *np.percentile(z, [10, 80]), np.interp(z[2], [0, 1, 2], [a, 3, -1])]
    return [*places, *summaries, *steps, *special.softmax(z)[:2], special.logsumexp(z)]


@pytest.mark.parametrize(
    "simulator", [nested_loops, recorded_on_a_grid, reactions, objects_and_tables, views, searches]
)
def test_random_branches_and_loops(simulator):
    stage, outputs = staged(simulator)
    with np.errstate(all="ignore"):
        assert all(
            agrees(stage, outputs, lambda t, rng: np.array(simulator(t[0], rng), float), np.array([0.7]), k)
            for k in range(30)
        )
    assert_same_law(simulator)


def test_a_helper_that_rarely_changes_its_callers_array_is_refused():
    def halve(stock):
        stock -= stock / 2

    def simulator(theta, rng):
        stock = np.linspace(1, 2, 3)
        if rng.random() < 1e-4 * theta[0]:
            halve(stock)
        return rng.normal(stock)

    stage = Stage(exact=False)
    with pytest.raises(Unstageable, match="made elsewhere"):
        stage.call(simulator)([stage.graph.input(0)], stage.rng)


def test_code_that_cannot_be_rewritten_and_fails_on_symbols_is_refused():
    def simulator(a, rng):
        return np.arcsinh(np.array([1.0, (x := rng.normal(a)), x]))

    with pytest.raises(Unstageable, match="cannot be read"):
        staged(simulator)


ALIASING = """
def simulator(a, rng):
    v, w = np.zeros(3), np.ones(3)
    {test} rng.random() < 0.001:
        w = {alias}
    {store}
    return {result}
"""


@pytest.mark.parametrize("test", ["if", "while"])
@pytest.mark.parametrize("alias", ["v", "v[::-1]"])
@pytest.mark.parametrize(
    ("store", "stale", "fresh"), [("rng.random(out=w)", "v", "w"), ("v[0] = a", "w", "v"), ("w += a", "v", "w")]
)
@pytest.mark.parametrize("use", ["rng.normal({})", "2 * {}[0]", "np.exp({})", "{}.sum()"])
def test_a_store_through_a_name_that_is_rarely_an_alias(test, alias, store, stale, fresh, use, tmp_path):
    """No check by sampling would see this, so staging itself must refuse; but only if the other name is read."""

    def reading(name):
        text = ALIASING.format(test=test, alias=alias, store=store, result=use.format(name))
        return staged(from_text(text, tmp_path / f"staged{next(FILES)}.py"))

    assert reading(fresh)[1]
    with pytest.raises(Unstageable, match="which object a name stands for"):
        reading(stale)


@sized(100, 3000)
def test_the_graph_of_a_generated_simulator_returns_what_it_does(size, tmp_path):
    outcomes = []

    @size
    @given(simulators())
    def check(text):
        simulator = from_text(text, tmp_path / f"staged{next(FILES)}.py")
        stage = Stage(exact=False)
        with np.errstate(all="ignore"):
            before = digest(np.random.get_state())
            try:
                outputs = objects(stage.call(simulator)([stage.graph.input(0)], stage.rng)).ravel().tolist()
            except Unstageable:
                return outcomes.append(False)
            if digest(np.random.get_state()) != before:  # an unseen draw, which a model refuses
                with pytest.raises(Unstageable, match="code that cannot be read"):
                    likelihood_of(simulator, np.zeros(len(outputs)))
                return outcomes.append(False)
            assert (
                agrees(stage, outputs, lambda t, rng: np.array(simulator(t, rng), float), np.array([0.7]), 1)
                is not False
            )
        outcomes.append(True)

    check()
    assert np.mean(outcomes) > 0.5
