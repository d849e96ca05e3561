"""The traced simulator is the user's simulator, or else the user is told."""

import copy
import warnings

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, assert_true, on_grid

from reabc_nb import ABCWarning, Model, infer
from reabc_nb.compiler._audit import Differs, TooLong
from reabc_nb.core._model import program_of
from reabc_nb.trace._original import as_written

QUIET = {"seed": 1, "progress": False, "condition": False}


def build(simulator, n, prior=PRIOR, **options):
    return program_of(Model.from_simulator(simulator, prior=prior, observed=np.zeros(n), **options))


def runs(program, theta, n=400):
    return np.array([program.simulate(theta, program.fresh_u(key)) for key in range(n)])


def assert_mean(program, theta, mean):
    x = runs(program, theta)
    assert np.all(np.abs(x.mean(axis=0) - mean) <= 5 * stats.sem(x) + 1e-12)


def _single(dose, rate):
    return dose * np.exp(-rate)


@pytest.mark.slow
def test_a_helper_may_have_one_of_our_names():
    y = [0.9, 1.1, 1.0, 0.95, 1.05]
    prior = {"dose": stats.uniform(0, 10)}
    fit = infer(lambda dose, rng: rng.normal(_single(dose, 1.0), 0.1, 5), prior=prior, observed=y, **QUIET)
    assert_true(fit, np.e, 0.1 * np.e / 5**0.5)


def harvest(stock):
    stock /= 2
    return stock.copy()


def fished(mu, rng):
    stock = np.full(4, mu)
    return rng.normal(stock, 0.5) - harvest(stock) / 2


def test_a_later_operand_that_changes_an_argument_runs_later(plain):
    program = build(fished, 4)
    assert program.way.rewritten
    assert_mean(program, [4.0], 3)


def test_a_fault_in_the_rewriting_is_caught_and_the_original_is_used(monkeypatch):
    monkeypatch.setattr("reabc_nb.trace._draw_order.is_harmless", lambda *_: True)
    with pytest.warns(ABCWarning, match="Tracing would change this simulator.*other arguments"):
        program = build(fished, 4)
    assert not program.way.rewritten
    assert_mean(program, [4.0], 3)


def fished_when_large(mu, rng):
    stock = np.full(4, mu)
    return rng.normal(stock, 0.5) + harvest(stock) if mu > 7 else rng.normal(stock, 0.5)


def test_a_fault_that_shows_only_at_the_particles_is_an_error(plain, monkeypatch):
    monkeypatch.setattr("reabc_nb.trace._draw_order.is_harmless", lambda *_: True)
    model = Model.from_simulator(fished_when_large, prior=PRIOR, observed=np.full(4, 9.0))
    with pytest.raises(RuntimeError, match="traced model does not do what your function does.*trace=False"):
        infer(model, tolerance=1, **QUIET)


def design(n):
    return np.random.randn(n)


def regression(mu, rng):
    np.random.seed(0)
    return mu * design(8) + rng.normal(0, 0.5, 8)


class Design:
    def fix(self):
        np.random.seed(0)


def regression_seeded_out_of_sight(mu, rng):
    Design().fix()
    return mu * np.random.randn(8) + rng.normal(0, 0.5, 8)


@pytest.mark.slow
def test_covariates_from_a_seeded_global_stream_are_fixed():
    x = np.random.RandomState(0).randn(8)
    program = build(regression, 8)
    assert program.compiled and program.comparable
    assert_mean(program, [2.0], 2 * x)
    with pytest.warns(ABCWarning, match="seeds np.random"):
        assert_mean(build(regression_seeded_out_of_sight, 8), [2.0], 2 * x)


def restored(mu, rng):
    state = rng.bit_generator.state
    control = rng.normal(0, 1, 2)
    rng.bit_generator.state = state
    return rng.normal(mu, 1, 2) - control + 0.1 * rng.standard_normal(2)


def copied(mu, rng):
    twin = copy.deepcopy(rng)
    return twin.normal(mu, 1, 2) - rng.normal(0, 1, 2) + 0.1 * rng.standard_normal(2)


@pytest.mark.parametrize("simulator", [restored, copied])
def test_common_random_numbers(simulator, plain):
    x = runs(build(simulator, 2), [2.0])
    assert stats.kstest(x.ravel(), stats.norm(2, 0.1).cdf).pvalue > 1e-4


def mutated(mu, rng):
    parents = np.zeros((3, 2))
    for _ in range(4):
        child = rng.choice(parents)
        child += mu
    return child + rng.normal(0, 0.1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [True, False])
def test_a_chosen_row_is_a_copy(compiled, request):
    compiled or request.getfixturevalue("plain")
    program = build(mutated, 2)
    assert program.compiled == compiled and not program.refusal
    assert_mean(program, [2.0], 2)


def assigning(p):
    q = p.copy()
    q["mu"], q["extra"] = 2 * p["mu"], 1.0
    p["other"] = q["mu"] - q["extra"]
    return p["other"] - q[0] / 2 + 1


@pytest.mark.parametrize(
    "read",
    [
        lambda p: p["mu"] if "mu" in p else 0.0,
        lambda p: p.get("mu", 0.0) + p.get("absent", 0.0) + ("absent" in p),
        lambda p: sum(value for name, value in p.items() if name == "mu"),
        lambda p: max(p.values()),
        assigning,
    ],
)
def test_the_parameters_serve_as_a_dict(read, plain):
    assert_mean(build(lambda p, rng: rng.normal(read(p), 0.1, 2), 2), [2.0], 2)


def test_in_is_compiled_rightly():
    with warnings.catch_warnings(action="ignore", category=ABCWarning):
        program = build(lambda p, rng: rng.normal(p["mu"] if "mu" in p else 0.0, 0.1, 2), 2)
    assert_mean(program, [2.0], 2)


def summed_by_name(p, rng):
    total = 0.0
    for name in p:
        if name == "mu":
            total += p["mu"]
    return rng.normal(total, 1, 2)


def test_iterating_for_names_is_refused():
    with pytest.raises(RuntimeError, match=r"Iterate over \.keys\(\)"):
        build(summed_by_name, 2)


def handled(mu, rng):
    try:
        return rng.exponential(mu, 2)
    except Exception:
        return rng.normal(5, 0.1, 2)


def test_the_simulators_own_handler_runs():
    program = build(handled, 2)
    assert "`try`" in program.refusal
    assert_mean(program, [-1.0], 5)
    assert np.isfinite(program.distances(np.array([[-1.0]]), np.ones((1, 3), np.float32))).all()


@pytest.mark.slow
def test_a_missing_covariate_and_its_datum_are_skipped():
    x, y = np.array([1.0, np.nan, 2.0]), [1.2, np.nan, 1.9]
    fit = infer(lambda mu, rng, x: rng.normal(mu * x, 1), prior=PRIOR, observed=y, args={"x": x}, **QUIET)
    assert_true(fit, 5 / 5.25, 5.25**-0.5)


def test_the_legacy_uniform_takes_its_ends_in_either_order():
    program = build(lambda mu: np.random.uniform(0, mu, 2), 2)
    assert program.compiled and not program.refusal
    assert_mean(program, [-3.0], -1.5)


NOISE = {"count": stats.poisson(3)}


@pytest.mark.parametrize(
    "simulator",
    [
        lambda mu, rng: mu + stats.geom.rvs(1 / 3, random_state=rng) + np.zeros(2),
        lambda mu, rng: mu + stats.poisson(3).rvs(2, rng),
        lambda mu, rng: mu + NOISE["count"].rvs(2),
        lambda mu, rng: stats.norm.rvs(mu + 3, size=2),
        lambda mu, rng: stats.multivariate_normal(np.full(2, mu + 3)).rvs(),
        lambda mu, rng: np.random.default_rng().normal(mu + 3, 1, 2),
        lambda mu, rng: mu + 2.5 + rng.random(out=np.empty(2)),
        lambda mu, rng: mu + stats.nchypergeom_fisher.rvs(20, 10, 6, 1.0, size=2, random_state=rng),
    ],
)
def test_other_spellings_are_traced_and_agree_with_the_original(simulator, plain):
    program = build(simulator, 2)
    assert program.way.rewritten and not program.refusal
    assert_mean(program, [2.0], 5)


def test_scipys_domain_error_is_a_miss(plain):
    program = build(lambda mu, rng: stats.lognorm.rvs(1.0, scale=mu, size=2, random_state=rng), 2)
    sim = program.distances(np.array([[-1.0], [1.0]]), np.ones((2, 3), np.float32))
    assert sim[0] == np.inf and np.isfinite(sim[1])


def test_a_sorted_sample_in_plain_python(plain):
    with pytest.warns(ABCWarning, match="max_simulations|tolerance that was asked for"):
        fit = infer(
            lambda mu, rng: np.sort(rng.normal(mu, 1, 3)),
            prior=PRIOR,
            observed=[0, 1, 2],
            tolerance=0.01,
            max_simulations=3000,
            **QUIET,
        )
    assert len(fit.history)


def categories(k, rng):
    return rng.normal(rng.choice(k, size=6, p=np.ones(k) / k).mean(), 2.0)


@pytest.mark.slow
def test_a_number_of_categories_that_is_a_parameter():
    ks, masses = np.arange(2, 31), []
    for k in ks:
        sums = np.ones(1)
        for _ in range(6):
            sums = np.convolve(sums, np.ones(k) / k)
        masses.append(sums @ stats.norm.pdf(5, np.arange(len(sums)) / 6, 2))
    mean, sd, _ = on_grid(ks, np.array(masses))
    assert_true(infer(categories, prior={"k": stats.randint(2, 31)}, observed=5.0, **QUIET), mean, sd)


def long_walk(mu, rng):
    level = 0.0
    for _ in range(300):
        level += rng.normal(mu)
    return level


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_a_run_of_too_many_draws_is_compared_as_far_as_it_was_noted(shift, plain, monkeypatch):
    program = build(long_walk, 1)
    monkeypatch.setattr("reabc_nb.trace._original.MOST_NOTES", 100)
    glue = as_written(program.way._replace(original=lambda mu, rng: long_walk(mu + shift, rng)))
    with pytest.raises(Differs if shift else TooLong):
        program.runner.run(np.ones(1), program.fresh_u(0), glue)
