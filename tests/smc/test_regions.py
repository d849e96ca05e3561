"""A simulator that suddenly uses its draws differently gets the right posterior and evidence, or a warning."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import assert_centred, assert_same, on_grid, run, slow

from reabc_nb import ABCWarning, Model
from reabc_nb.running._run import Run
from reabc_nb.smc._regions import Regions, regions_for

NORMAL = {"t": stats.norm()}
Y = 2 * np.random.default_rng(0).standard_normal(60)


def overlapping(theta, u):
    return u[1:] + (0.9 if theta[0] > 2 else 0.0) * u[:-1]


def scaled_and_overlapping(theta, u):
    return theta[0] * u[1:] + (theta[0] if theta[0] > 1.9 else 0.0) * u[:-1]


def louder(theta, u):
    return (2.0 if theta[0] > 2 else 0.3) * u[1:]


@cache
def linear(simulate, prior, truth):
    """A model that is linear and Gaussian given theta, and its exact answer at a tolerance of 1."""
    y = simulate([truth], np.random.default_rng(0).normal(size=151))
    grid = np.arange(1.51, 5, 0.02)  # the likelihood is negligible below the jump
    likelihood = np.empty(len(grid))
    for k, t in enumerate(grid):
        matrix = simulate([t], np.eye(151))
        covariance = np.eye(150) + matrix @ matrix.T
        likelihood[k] = np.exp(-0.5 * (np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)))
    model = Model(simulate, prior={"t": prior}, observed=y, latent=151, kernel="gaussian")
    return model, on_grid(grid, 0.02 * prior.pdf(grid) * likelihood)


def assert_right(fit, mean, sd, log_evidence):
    assert abs(fit.mean() - mean) < 4 * fit.mcse() and abs(fit.std() / sd - 1) < 5 / np.sqrt(fit.ess)
    assert abs(fit.log_evidence - log_evidence) < 4 * fit.log_evidence_error < 2


@pytest.mark.parametrize(
    ("sampler", "simulate", "prior", "truth"),
    [
        ("joint_smc", overlapping, NORMAL["t"], 2.5),
        slow("joint_smc", louder, NORMAL["t"], 2.3),
        slow("smc2", louder, NORMAL["t"], 2.3),
        slow("smc2", overlapping, NORMAL["t"], 2.5),
        slow("joint_smc", scaled_and_overlapping, stats.uniform(0, 2), 1.95),
    ],
)
def test_a_posterior_beyond_a_jump_in_the_tail(sampler, simulate, prior, truth):
    model, exact = linear(simulate, prior, truth)
    assert_right(run(sampler, model, tolerance=1), *exact)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["joint_smc", "smc2"])
def test_a_traced_simulator_under_the_uniform_kernel(sampler):
    model = Model.from_simulator(lambda t, rng: rng.normal(0, 2.0 if t > 3 else 0.3, 60), prior=NORMAL, observed=Y)
    beyond = stats.truncnorm(3, np.inf)
    log_evidence = stats.norm.logsf(3) + stats.ncx2.logcdf(6**2 / 4, 60, Y @ Y / 4)
    assert_right(run(sampler, model, tolerance=6), beyond.mean(), beyond.std(), log_evidence)


@cache
def reversing():
    """The likelihood is the same on both sides, so the posterior is the prior."""
    return Model(
        lambda theta, u: u * 1.0 if theta[0] < 0.5 else u[::-1] * 1.0,
        prior=NORMAL,
        observed=Y / 2,
        latent=60,
        kernel="gaussian",
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["joint_smc", "smc2"])
def test_the_errors_are_honest_when_both_sides_matter(sampler):
    fits = [run(sampler, reversing(), tolerance=1, n_theta=200, seed=seed) for seed in range(16)]
    log_evidence = -30 * np.log(2) - Y @ Y / 16
    assert_centred([fit.mean() for fit in fits], 0.1, "the mean")
    assert_centred([np.expm1(fit.log_evidence - log_evidence) for fit in fits], 0.15, "the evidence")
    assert sum((fit.mean() / fit.mcse()) ** 2 for fit in fits) < stats.chi2.isf(1e-3, 16)


def test_threads_and_checkpoints_change_nothing(tmp_path):
    model, _ = linear(overlapping, NORMAL["t"], 2.5)
    options = {"tolerance": 2, "checkpoint": tmp_path / "run"}
    whole = run("joint_smc", model, tolerance=2)
    with pytest.warns(ABCWarning, match="max_simulations"):
        run("joint_smc", model, max_simulations=whole.n_simulations * 3 // 4, workers=3, **options)
    assert_same(run("joint_smc", model, **options), whole)


def chaotic(theta, u):
    x = [0.3]
    for shock in u:
        x.append(3.9 * x[-1] * (1 - x[-1]) * (1 + 0.01 * np.tanh(shock + theta[0])))
    return np.array(x[1:])


def regions_of(simulate, prior, n=150):
    return regions_for(Run("test", Model(simulate, prior=prior, observed=np.zeros(n), latent=n), progress=False))


@pytest.mark.parametrize(
    "simulate",
    [
        lambda theta, u: np.exp(5 * theta[0]) * u,
        lambda theta, u: theta[0] * u,
        lambda theta, u: u + 5.0 * (theta[0] > 1),
        lambda theta, u: u * np.where(np.arange(150) < 75 + 20 * theta[0], 1, 10),
        lambda theta, u: np.roll(u, np.argmax(u > theta[0])),
        lambda theta, u: np.roll(u, int(10 * theta[0])),
        chaotic,
    ],
    ids=["steep", "through zero", "a shift", "a change point", "a jump that moves with u", "a staircase", "chaos"],
)
def test_other_changes_are_not_cut(simulate, plain):
    assert regions_of(simulate, NORMAL) == Regions()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_cuts_are_found_in_any_units_and_for_integers(unit, plain):
    prior = {"t": stats.norm(0, unit), "k": stats.randint(0, 3)}
    regions = regions_of(lambda theta, u: unit * np.roll(u, int(theta[1]) + 5 * (theta[0] > unit)), prior)
    assert np.allclose(np.array(regions.cuts) / [[1, unit], [1, 1], [1, 1]], [(0, 1), (1, 0), (1, 1)])
    assert not regions.uncut


def test_a_jump_whose_size_is_a_parameter_is_cut_once(plain):
    prior = NORMAL | {"size": stats.norm()}
    regions = regions_of(lambda theta, u: u + (theta[1] if theta[0] > 2 else 0.0) * u[::-1], prior)
    assert np.allclose(regions.cuts, [(0, 2)]) and len(regions.cuts) == 1 and not regions.uncut


@pytest.mark.slow
def test_a_jump_that_no_cut_can_follow_withholds_the_evidence():
    prior = {"a": stats.norm(), "b": stats.norm()}
    model = Model(lambda t, u: (2.0 if t[0] > t[1] else 0.5) * u, prior=prior, observed=Y, latent=60, kernel="gaussian")
    with pytest.warns(ABCWarning, match="changes abruptly"):
        fit = run("joint_smc", model, tolerance=8)
    assert np.isnan(fit.log_evidence) and "lost one side" in fit.summary()
