"""By ABC, on a simulator whose draws can be moved, `infer` gives the true posterior, or says that it has not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, Y, assert_same, assert_true, normal_exact, normal_mean, on_grid, shift

from reabc_nb import ABCWarning, Model, infer
from reabc_nb.results._fit import origin_of
from reabc_nb.tools import compare_models

QUIET = {"seed": 1, "progress": False, "condition": False}
COUNTS = np.array([3, 5, 2, 4, 6])
VARIANCE = 1 / (3 + 1 / 4)


def normals(theta, rng):
    return rng.normal(theta[0], 1, 3)


def counts(theta, rng):
    return rng.poisson(theta[0], 5)


@cache
def normal_model():
    return Model.from_simulator(normals, prior=PRIOR, observed=Y)


@cache
def whole():
    return infer(normal_model(), **QUIET)


def test_the_posterior_the_evidence_and_the_hidden_draws():
    assert_true(fit := whole(), VARIANCE * Y.sum(), VARIANCE**0.5)
    gap = fit.log_evidence_density - stats.multivariate_normal(cov=4 + np.eye(3)).logpdf(Y)
    assert abs(gap) < 3 * fit.log_evidence_error
    assert np.abs(fit.simulate(200, seed=0)["output"] - Y).mean() < 0.5  # fresh draws would be off by about 1


def test_arviz_is_told_the_effective_size_and_the_warnings():
    fit = replace(whole(), warnings=["Too few particles"])
    attributes = fit.to_arviz().posterior.attrs
    assert np.allclose(attributes["ess"], fit.ess) and "Too few particles" in str(attributes["warnings"])
    assert f"{len(fit.theta):,} draws" in fit.summary()


@pytest.mark.slow
def test_a_random_walk_seen_through_noise():
    def river(theta, rng):
        return np.cumsum(rng.normal(0, theta["drift"], 15)) + rng.normal(0, 1, 15)

    y, drift = river({"drift": 1.5}, np.random.default_rng(3)), np.arange(0.105, 4, 0.01)
    steps = np.minimum.outer(np.arange(1, 16), np.arange(1, 16))
    likelihood = np.array([stats.multivariate_normal(cov=s**2 * steps + np.eye(15)).pdf(y) for s in drift])
    with pytest.warns(ABCWarning, match="may not be the true posterior"):
        fit = infer(river, prior={"drift": stats.uniform(0.1, 3.9)}, observed=y, **QUIET)
    mean, sd, _ = on_grid(drift, likelihood)
    assert abs(fit.mean() - mean) < 5 * fit.mcse() + 0.05 * sd and abs(fit.std() / sd - 1) < 5 / fit.ess**0.5 + 0.05


@pytest.mark.slow
def test_models_of_counts_are_compared_by_their_marginal_likelihoods():
    fits, exact, rate = [], [], np.arange(0.005, 30, 0.01)
    for prior in (stats.gamma(2), stats.gamma(8, scale=0.5)):
        fits.append(infer(counts, prior={"rate": prior}, observed=COUNTS, **QUIET))
        exact.append(on_grid(rate, 0.01 * prior.pdf(rate) * stats.poisson.pmf(COUNTS, rate[:, None]).prod(axis=1)))
        assert_true(fits[-1], *exact[-1][:2])
    assert compare_models(fits).log_evidence == pytest.approx([each[2] for each in exact], abs=0.5)
    doubtful = replace(fits[0], _origin=origin_of(fits[0]) | {"evidence_error": 3.0})
    with pytest.warns(ABCWarning, match="less trustworthy than the posterior"):
        compare_models([doubtful, fits[1]])


@pytest.mark.slow
def test_a_model_with_u():
    assert_true(infer(normal_mean(), **QUIET), VARIANCE * Y.sum(), VARIANCE**0.5)


@pytest.mark.slow
def test_a_summary_gives_the_posterior_given_that_summary():
    fit = infer(normals, prior=PRIOR, observed=Y, summary=lambda x: x[0], **QUIET)
    assert_true(fit, 0.8 * Y[0], 0.8**0.5)


@pytest.mark.slow
def test_a_simulator_that_numba_cannot_compile():
    def through_scipy(theta, rng):
        return stats.poisson.rvs(theta[0], size=2, random_state=rng)

    fit = infer(through_scipy, prior={"rate": stats.gamma(2)}, observed=[3, 5], max_simulations=10_000, **QUIET)
    assert_true(fit, 10 / 3, 10**0.5 / 3)


@pytest.mark.parametrize("kernel", ["gaussian", "uniform"])
def test_a_tolerance_gives_the_abc_posterior_and_no_claim_is_made(kernel, tmp_path):
    options = {"tolerance": 3, "kernel": kernel, "checkpoint": tmp_path / "run", **QUIET}
    with pytest.warns(ABCWarning, match="may not be the true posterior.*tolerance that was asked for"):
        fit, resumed = infer(normal_model(), **options), infer(normal_model(), **options)
    mean, sd, _ = normal_exact(3, kernel)
    assert (fit.tolerance, fit.stop_reason, fit.kernel) == (3, "tolerance", kernel)
    assert abs(fit.mean() - mean) < 5 * fit.mcse() and abs(fit.std() / sd - 1) < 5 / np.sqrt(2 * fit.ess)
    assert_same(resumed, fit)


@pytest.mark.slow
def test_a_tolerance_for_a_black_box_after_a_checkpoint_of_the_rounds(tmp_path):
    model = Model.from_simulator(normals, prior=PRIOR, observed=Y, trace=False)
    with pytest.warns(ABCWarning, match="may not be the true posterior"):
        first = infer(model, max_simulations=300, checkpoint=tmp_path / "run", **QUIET)
        fit = infer(model, tolerance=1, checkpoint=tmp_path / "run", **QUIET)
    assert abs(fit.mean() - normal_exact(1, "gaussian")[0]) < 5 * fit.mcse()
    assert np.array_equal(fit.history["mean"][: len(first.history)], first.history["mean"])


@pytest.mark.slow
def test_data_that_the_model_cannot_make():
    with pytest.warns(ABCWarning, match="outside the range of the simulations, in the output at index 2"):
        fit = infer(counts, prior={"rate": stats.gamma(2)}, observed=[3, 5, -4, 4, 6], **QUIET)
    assert fit.stop_reason == "unreachable"


@pytest.mark.slow
def test_data_on_a_lattice_that_were_kept_in_single_precision():
    def shares(theta, rng):
        return rng.binomial(7, theta[0], 3) / 7

    fit = infer(shares, prior={"p": stats.uniform()}, observed=np.float32([2, 3, 1]) / 7, **QUIET)
    assert_true(fit, stats.beta(7, 16).mean(), stats.beta(7, 16).std())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: infer(normals, prior=PRIOR), "observed="),
        (lambda: infer(normal_model(), prior=PRIOR), "has its own prior"),
        (lambda: infer(normal_model(), n_theta=5), "n_theta"),
        (lambda: infer(normal_model(), kernel="box"), "kernel"),
        (lambda: infer(shift.__name__, prior=PRIOR, observed=Y), "must be a function"),
    ],
)
def test_bad_calls(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_a_budget_too_small_for_a_filter_goes_to_abc(plain):
    def blurred(mu, rng):
        return rng.laplace(rng.laplace(rng.laplace(mu)))

    fit = infer(blurred, prior=PRIOR, observed=0.0, max_simulations=3000, seed=1, progress=False)
    mu = np.arange(-9.99, 10, 0.02)
    assert_true(fit, *on_grid(mu, PRIOR["mu"].pdf(mu) * (3 + 3 * abs(mu) + mu**2) * np.exp(-abs(mu)))[:2])
    assert "a filter for its hidden draws needs" in fit.summary()


def test_advice_to_allow_a_filter_says_that_a_checkpoint_would_keep_to_abc(tmp_path):
    def blurred(mu, rng):
        return rng.laplace(rng.laplace(rng.laplace(mu)))

    options = {"max_simulations": 3000, "checkpoint": tmp_path / "run", "seed": 1, "progress": False}
    assert "with a new checkpoint" in infer(blurred, prior=PRIOR, observed=0.0, **options).summary()
