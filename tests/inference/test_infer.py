"""By ABC, `infer` gives the true posterior, or says that it has not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, Y, assert_centred, assert_same, assert_true, normal_exact, normal_mean, on_grid, shift

from reabc_nb import ABCWarning, Fit, Model, infer
from reabc_nb.inference._annealing import Annealing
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


def test_the_posterior_its_error_and_the_evidence():
    fits = [infer(normal_model(), max_simulations=400_000, **QUIET | {"seed": seed}) for seed in range(16)]
    errors = np.array([fit.mean() - VARIANCE * Y.sum() for fit in fits])
    assert_centred(errors / VARIANCE**0.5, 0.02, "the mean")
    assert_centred([fit.std() / VARIANCE**0.5 - 1 for fit in fits], 0.02, "the standard deviation")
    assert np.mean(errors**2) / np.mean([fit.mcse() ** 2 for fit in fits]) < stats.chi2.isf(1e-4, 16) / 16
    gap = whole().log_evidence_density - stats.multivariate_normal(cov=4 + np.eye(3)).logpdf(Y)
    assert abs(gap) < 3 * whole().log_evidence_error
    assert all(fit.stop_reason == "posterior" and "Every check passed" in fit.summary() for fit in fits)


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
    fit = infer(river, prior={"drift": stats.uniform(0.1, 3.9)}, observed=y, max_simulations=3e6, **QUIET)
    assert_true(fit, *on_grid(drift, likelihood)[:2])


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


def test_a_model_with_u():
    assert_true(infer(normal_mean(), **QUIET), VARIANCE * Y.sum(), VARIANCE**0.5)


def test_the_uniform_kernel():
    assert_true(infer(normal_model(), kernel="uniform", **QUIET), VARIANCE * Y.sum(), VARIANCE**0.5)


@pytest.mark.slow
def test_a_simulator_that_numba_cannot_compile():
    def through_scipy(theta, rng):
        return stats.poisson.rvs(theta[0], size=2, random_state=rng)

    fit = infer(through_scipy, prior={"rate": stats.gamma(2)}, observed=[3, 5], max_simulations=40_000, **QUIET)
    assert_true(fit, 10 / 3, 10**0.5 / 3)


def test_a_tolerance_is_a_floor_and_no_claim_is_made():
    with pytest.warns(ABCWarning, match="may not be the true posterior.*tolerance that was asked for"):
        fit = infer(normal_model(), tolerance=3, **QUIET)
    mean, sd, _ = normal_exact(3, "gaussian")
    assert (fit.tolerance, fit.stop_reason) == (3, "tolerance") and abs(fit.mean() - mean) < 5 * fit.mcse()


@pytest.mark.parametrize("budget", [10, 500])
def test_a_short_budget_warns(budget):
    with pytest.warns(ABCWarning, match="may not be the true posterior.*max_simulations ran out"):
        fit = infer(normal_model(), max_simulations=budget, **QUIET)
    assert fit.stop_reason == "max_simulations" and "Every check" not in fit.summary() and np.isfinite(fit.mean())


@pytest.mark.parametrize("budget", [None, 20_000])
def test_data_that_the_model_cannot_make(budget):
    with pytest.warns(ABCWarning, match="not reaching the data, least of all in the output at index 2"):
        fit = infer(counts, prior={"rate": stats.gamma(2)}, observed=[3, 5, -4, 4, 6], max_simulations=budget, **QUIET)
    assert fit.stop_reason == "unreachable" and ("try a larger budget" in fit.warnings[0]) == bool(budget)


def test_the_seed_alone_decides_the_bits_and_a_checkpoint_resumes_to_them(tmp_path, monkeypatch):
    assert_same(infer(normal_model(), workers=3, **QUIET), whole())
    step, steps = Annealing.step, iter(range(10**6))

    def interrupted(annealing):
        if next(steps) in (3, len(whole().history) + 4):  # in annealing, and in sampling
            raise KeyboardInterrupt
        step(annealing)

    monkeypatch.setattr(Annealing, "step", interrupted)
    for _ in range(2):
        with pytest.warns(ABCWarning, match="interrupted"):
            infer(normal_model(), checkpoint=tmp_path / "run", workers=1, **QUIET)
    resumed = infer(normal_model(), checkpoint=tmp_path / "run", **QUIET)
    np.testing.assert_array_equal(resumed.theta, whole().theta)
    with pytest.raises(ValueError, match="another run"):
        infer(normal_model().with_observed(Y + 1), checkpoint=tmp_path / "run", **QUIET)
    resumed.save(tmp_path / "fit")
    assert Fit.load(tmp_path / "fit").summary() == resumed.summary()


def test_progress(capsys):
    infer(normal_model(), seed=1, condition=False)
    assert "checking, ESS=" in capsys.readouterr().err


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
