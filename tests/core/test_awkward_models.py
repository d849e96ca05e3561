"""Models that hang, crash or mislead a careless sampler."""

import re
from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import (
    CHAINS_SLOW,
    PRIOR,
    SAMPLERS,
    Y,
    assert_exact,
    assert_same,
    normal_exact,
    normal_mean,
    on_grid,
    run,
    slow,
)

from reabc_nb import ABCWarning, Model, Tuning, Uniform, smc2
from reabc_nb.models import half_normal, moving_average

every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)
at_length = pytest.mark.parametrize("sampler", CHAINS_SLOW)


@cache
def build(simulate, kernel="uniform"):
    return Model(simulate, prior=PRIOR, observed=Y, latent=3, kernel=kernel)


def sometimes_not_finite(theta, u):
    return theta[0] + u + (np.nan if theta[0] > 1.5 else np.inf if theta[0] < -1 else 0.0)


@at_length
@pytest.mark.parametrize("kernel", ["uniform", slow("gaussian")])
def test_non_finite_simulations_are_counted_misses(sampler, kernel):
    exact = normal_exact(1, kernel, lambda mu: (mu > -1) & (mu < 1.5))
    with pytest.warns(ABCWarning, match=r"\d+ of \d+ simulations gave NaN") as caught:
        fits = assert_exact(sampler, build(sometimes_not_finite, kernel), exact, tolerance=1)
    assert len(caught) == len(fits)


def never_finite(theta, u):
    return u * np.nan


@every_sampler
def test_nothing_finite_is_an_error(sampler):
    with pytest.raises(ValueError, match="all .* simulations gave NaN"):
        run(sampler, build(never_finite), tolerance=1)


def raises(theta, u):
    if 1.3 < theta[0] < 1.4:
        raise ArithmeticError("no solution")
    return theta[0] + u


@every_sampler
def test_an_exception_names_theta(sampler):
    with pytest.raises(RuntimeError, match="no solution") as caught:
        run(sampler, build(raises), tolerance=1)
    assert 1.3 < float(re.search(r"mu=([\d.]*\d)", str(caught.value))[1]) < 1.4


def never_near(theta, u):
    return np.array([theta[0] + u[0], u[1], Y[2] + 40])


@pytest.mark.parametrize("sampler", ["smc2", "joint_smc", "re_abc_mcmc", slow("abc_smc"), slow("abc_mcmc")])
def test_an_unreachable_tolerance_ends_by_itself(sampler):
    with pytest.warns(ABCWarning) as caught:
        fit = run(sampler, build(never_near), tolerance=1)
    assert any("short of 1" in str(warning.message) for warning in caught)
    assert fit.stop_reason in ("unreachable", "stalled") and 40 <= fit.tolerance < 40.1
    assert fit.weights.sum() == pytest.approx(1) and abs(fit.mean() - 0.64) < 0.6


@cache
def coin_counts():
    def simulate(theta, u):
        return np.array([(u[:6] < theta[0]).sum(), (u[6:] < theta[0]).sum()])

    return Model(
        simulate,
        prior={"p": stats.uniform()},
        observed=[2, 5],
        latent=Uniform(12),
        distance=lambda x, y: np.abs(x - y).sum(),
    )


@pytest.mark.slow
@at_length
def test_tied_distances_and_an_exact_match(sampler):
    p = np.arange(0.0005, 1, 0.001)
    fits = assert_exact(
        sampler, coin_counts(), on_grid(p, 0.001 * stats.binom.pmf(2, 6, p) * stats.binom.pmf(5, 6, p)), tolerance=0
    )
    assert all(fit.tolerance == 0 for fit in fits)


def test_a_run_that_lingers_at_tied_distances_resumes_exactly(tmp_path):
    options = {"tolerance": 0, "n_theta": 4, "n_u": 2, "tuning": Tuning(inner_resample_below=0.5)}
    with pytest.warns(ABCWarning):
        fits = (run("smc2", coin_counts(), seed=seed, **options) for seed in range(100))
        whole = next(fit for fit in fits if (np.diff(fit.history["tolerance"]) == 0).any())
        for budget in whole.history["n_simulations"]:
            path = {"seed": whole.seed, "checkpoint": tmp_path / str(budget)}
            run("smc2", coin_counts(), max_simulations=budget, **options, **path)
            assert_same(run("smc2", coin_counts(), **options, **path), whole)


@cache
def only_a_sum():
    prior = {"tiny": stats.norm(0, 1e-10), "huge": stats.norm(0, 1e10)}
    return Model(
        lambda theta, u: 1e10 * theta[0] + 1e-10 * theta[1] + 0.1 * u,
        prior=prior,
        observed=[1.0],
        latent=1,
        kernel="gaussian",
    )


@pytest.mark.slow
@at_length
def test_scales_twenty_orders_apart_with_only_their_sum_identified(sampler):
    scales, total = np.array([1e-10, 1e10]), 2 + 0.1**2 + 0.1**2
    evidence = np.log(0.1 / total**0.5) - 0.5 / total
    assert_exact(sampler, only_a_sum(), (scales / total, scales * np.sqrt(1 - 1 / total), evidence), tolerance=0.1)


@cache
def eight_parameters():
    return Model(
        lambda theta, u: theta + u, prior={str(j): stats.norm() for j in range(8)}, observed=np.zeros(8), latent=8
    )


@pytest.mark.parametrize("sampler", ["smc2", "abc_smc", slow("joint_smc")])
def test_fewer_particles_than_parameters(sampler):
    with pytest.warns(ABCWarning, match="Too few particles.*n_theta"):
        fit = run(sampler, eight_parameters(), tolerance=2.5, n_theta=5)
    assert fit.tolerance == 2.5 and np.isfinite(fit.theta).all() and (fit.std() > 0).all()


@every_sampler
def test_a_collapse_returns_the_level_before(sampler):
    with pytest.warns(ABCWarning) as caught:
        fit = run(sampler, normal_mean(), tolerance=[3, 1e-9])
    assert (fit.stop_reason, fit.tolerance) == ("collapsed", 3) and "no particle survived" in str(caught[0].message)


@pytest.mark.slow
def test_too_few_inner_moves_warns_though_the_answer_would_repeat():
    y = np.convolve(np.random.default_rng(2).standard_normal(102), [1, -0.6, 0.4], "valid")
    with pytest.warns(ABCWarning) as caught:
        smc2(
            moving_average(y, 2),
            tolerance=1,
            n_theta=100,
            n_u=40,
            tuning=Tuning(inner_moves=5, survival=0.8),
            seed=1,
            progress=False,
        )

    assert any(re.search("mix too poorly.*Raise n_u", str(warning.message)) for warning in caught)


def test_joint_smc_warns_when_theta_and_u_are_tightly_coupled():
    with pytest.warns(ABCWarning) as caught:
        run("joint_smc", half_normal([1.0, 2.0, 4.0]), tolerance=0.002, n_theta=200, tuning=Tuning(max_inner_moves=200))
    assert any("tightly coupled" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("sampler", ["abc_mcmc", "re_abc_mcmc"])
def test_short_chains_warn(sampler):
    with pytest.warns(ABCWarning, match="not mixed.*n_steps"):
        run(sampler, normal_mean(), tolerance=1, n_steps=20)
