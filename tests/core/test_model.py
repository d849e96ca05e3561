"""A model compiles nothing until it is used, and gives its likelihood to a user who asks."""

import math

import cloudpickle
import numba
import numpy as np
import pandas as pd
import pytest
from numba.core import event
from scipy import stats
from support import PRIOR, Y, assert_same, run

from reabc_nb import Model, infer

X = np.array([[1.0, -1], [1, 0], [1, 2]])
REGRESSION = {"beta": stats.norm(np.zeros(2)), "shift": 0.5, "sigma": stats.expon()}


def regression(beta, shift, sigma, rng):
    return rng.normal(X @ beta + shift, sigma)


def exact(beta, sigma):
    return stats.norm(X @ beta + 0.5, sigma).logpdf(Y).sum()


def walk(mu, rng):
    return rng.normal(mu + np.cumsum(rng.normal(0, 0.5, 3)))


def compiled(recorder):
    return {record.data["dispatcher"].py_func.__name__ for _, record in recorder.buffer}


def test_making_and_describing_a_model_do_not_compile_its_simulator():
    @numba.njit
    def helper(x):
        return 1.25 * x

    def simulator(mu, rng):
        return rng.normal(helper(mu), 1, 3)

    with event.install_recorder("numba:compile") as recorder:
        model = Model.from_simulator(simulator, prior=PRIOR, observed=Y)
        assert not helper.signatures and "helper" not in compiled(recorder)
        description = model.describe()
    assert not compiled(recorder) & {"simulator", "run"}
    assert "on first use" in description and "rng.normal(helper(mu), 1, 3)" in description
    assert model.compiled and ": compiled" in model.describe()


def test_a_simulator_too_slow_for_python_is_checked_when_it_is_first_used():
    def long(theta, u):
        total = 0.0
        for _ in range(4_000_000):
            total += 1e-9
        return total + theta[0] + u

    model = Model(long, prior=PRIOR, observed=[0.0, 1.0], latent=3)
    with pytest.raises(ValueError, match="must match"):
        run("abc_smc", model, tolerance=1)


@pytest.mark.slow
def test_code_that_fails_only_in_python_is_not_refused():
    def distance(x, y):
        return abs(x - y).sum() + math.exp(math.log(0.0 * x[0]))

    assert Model(lambda theta, u: theta[0] + u, prior=PRIOR, observed=Y, latent=3, distance=distance).compiled


def test_a_black_box_may_draw_from_the_global_stream(plain):
    model = Model.from_simulator(lambda mu: np.random.normal(mu, 1, 3), prior=PRIOR, observed=Y, trace=False)
    assert_same(*(run("abc_smc", model, tolerance=2, n_theta=100) for _ in range(2)))


def test_a_model_that_was_used_gives_the_same_fit_and_can_be_pickled():
    model = Model.from_simulator(walk, prior=PRIOR, observed=Y)
    first, second = (infer(model, seed=1, progress=False) for _ in range(2))
    assert_same(first, second)
    other = infer(cloudpickle.loads(cloudpickle.dumps(model)), seed=1, progress=False)
    assert abs(other.mean() - first.mean()) < 5 * np.hypot(first.mcse(), other.mcse())


def test_every_form_of_theta_gives_the_exact_likelihood():
    model = Model.from_simulator(regression, prior=REGRESSION, observed=Y)
    forms = [
        {"sigma": 2, "beta": [0.3, -1]},
        {"beta": (0.3, -1), "shift": 0.5, "sigma": 2},
        pd.Series({"sigma": 2, "beta[1]": -1, "beta[0]": 0.3}),
        [0.3, -1, 2],
    ]
    for theta in forms:
        found = model.log_likelihood(theta)
        assert type(found) is float and found == pytest.approx(exact([0.3, -1], 2))
    rows = np.array([[0.3, -1, 2], [40, 1, 0.5], [0, 0, -1]])
    expected = [exact([0.3, -1], 2), exact([40, 1], 0.5), -np.inf]
    for thetas in (
        rows,
        pd.DataFrame(rows, columns=model.names).iloc[:, ::-1],
        {"beta": rows[:, :2], "sigma": rows[:, 2]},
    ):
        assert model.log_likelihood(thetas) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("theta", "cause"),
    [
        ({"beta": [0, 0]}, "no value for 'sigma'"),
        ({"beta": [0, 0], "sigma": 1, "sgima": 1}, "'sgima'"),
        ({"beta": [0, 0, 0], "sigma": 1}, "shape"),
        ({"beta": [0, 0], "sigma": 1, "shift": 3}, "fixes shift"),
        ([0, 0], "one value for each"),
        ([0, np.nan, 1], "finite"),
    ],
)
def test_a_bad_theta_is_named(theta, cause):
    with pytest.raises(ValueError, match=cause):
        Model.from_simulator(regression, prior=REGRESSION, observed=Y).log_likelihood(theta)


@pytest.mark.usefixtures("unsummed")
def test_with_hidden_draws_the_estimate_is_unbiased_and_repeatable():
    model = Model.from_simulator(walk, prior=PRIOR, observed=Y)
    truth = stats.multivariate_normal(np.ones(3), np.eye(3) + 0.25 * np.minimum.outer([1, 2, 3], [1, 2, 3])).logpdf(Y)
    ratios = np.exp(model.log_likelihood(np.ones((2000, 1)), particles=4, seed=1) - truth)
    assert 0 < stats.sem(ratios) < 0.02 and abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    assert model.log_likelihood([1], seed=2) == model.log_likelihood({"mu": 1}, seed=2) != model.log_likelihood(1)


@pytest.mark.parametrize(
    ("simulator", "options", "cause"),
    [
        (walk, {"summary": np.mean}, "a summary of its own"),
        (walk, {"trace": False}, "trace=False"),
        (lambda mu, rng: rng.poisson(np.exp(mu), 3), {}, "cannot make the datum"),
    ],
)
def test_a_model_with_no_likelihood_says_why(simulator, options, cause):
    with pytest.raises(ValueError, match=f"{cause}.*rare_event_smc"):
        Model.from_simulator(simulator, prior=PRIOR, observed=Y, **options).log_likelihood([1.0])
