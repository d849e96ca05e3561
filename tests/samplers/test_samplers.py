"""One statistical test for every sampler, on targets with exact answers."""

import re
from functools import cache

import arviz
import numpy as np
import pytest
from scipy import stats
from support import (
    CHAINS_SLOW,
    PRIOR,
    SAMPLERS,
    SMC,
    Y,
    assert_centred,
    assert_exact,
    assert_same,
    normal_exact,
    normal_likelihood,
    normal_mean,
    on_grid,
    run,
    shift,
    slow,
)

from reabc_nb import Model, Normal, Tuning
from reabc_nb.models import half_normal, half_normal_posterior
from reabc_nb.samplers import _walk

every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)


def normal(kernel):
    return normal_mean(kernel), normal_exact(0.7, kernel)


def correlated():
    matrix, y, noise = np.array([[1.0, 1.0], [1.0, 0.8]]), np.array([1.0, 2.0]), 1 + 0.7**2
    prior = {"a": stats.norm(0, 4), "b": stats.norm(0, 4)}
    model = Model(
        lambda theta, u: matrix[:, 0] * theta[0] + matrix[:, 1] * theta[1] + u,
        prior=prior,
        observed=y,
        latent=2,
        kernel="gaussian",
    )
    covariance = np.linalg.inv(np.eye(2) / 16 + matrix.T @ matrix / noise)
    evidence = stats.multivariate_normal(cov=16 * matrix @ matrix.T + noise * np.eye(2)).logpdf(y)
    return model, (
        covariance @ matrix.T @ y / noise,
        np.sqrt(np.diag(covariance)),
        evidence + np.log(2 * np.pi * 0.7**2),
    )


def two_modes():
    prior, y, x = stats.norm(0.7, 2), np.array([9.0, 8.0]), np.arange(-6, 6, 0.001)
    model = Model(lambda theta, u: theta[0] ** 2 + u, prior={"root": prior}, observed=y, latent=2)
    return model, on_grid(x, prior.pdf(x) * 0.001 * normal_likelihood(x**2, 0.7, y=y))


def integer():
    prior, k = stats.poisson(2), np.arange(30)
    return Model(shift, prior={"k": prior}, observed=Y, latent=3), on_grid(k, prior.pmf(k) * normal_likelihood(k, 0.7))


def black_box():
    model = Model.from_simulator(lambda theta, rng: rng.normal(theta[0], 1, 3), prior=PRIOR, observed=Y, trace=False)
    return model, normal_exact(0.7)


def partly_frozen():
    return Model(shift, prior=PRIOR, observed=Y, latent=[Normal(1, frozen=True), Normal(2)]), normal_exact(0.7)


@cache
def target(name):
    return normal(name) if name in ("uniform", "gaussian") else globals()[name]()


TARGETS = ["uniform", "gaussian", "correlated", "two_modes", "integer", "black_box", "partly_frozen"]


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        slow(name, sampler)
        if (sampler not in SMC and name != "gaussian") or (name, sampler) == ("integer", "joint_smc")
        else (name, sampler)
        for name in TARGETS
        for sampler in SAMPLERS
    ],
)
def test_posterior_and_evidence_are_exact(name, sampler):
    assert_exact(sampler, *target(name), tolerance=0.7)


@pytest.mark.parametrize("sampler", ["smc2", "abc_smc", slow("abc_mcmc")])
@pytest.mark.parametrize("kernel", ["uniform", "gaussian"])
def test_the_papers_tuning_is_exact(kernel, sampler):
    sizes = {"n_u": 60} if sampler == "smc2" else {"n_x": 3}
    assert_exact(sampler, *target(kernel), tolerance=0.7, tuning="paper", **sizes)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["smc2", "abc_mcmc"])
def test_the_check_fails_a_sampler_without_its_hastings_term(sampler, monkeypatch):
    propose = _walk.propose
    monkeypatch.setattr(_walk, "propose", lambda *args: (propose(*args)[0], 0 * propose(*args)[1]))
    with pytest.raises(AssertionError, match="biased"):
        assert_exact(sampler, *target("uniform"), tolerance=0.7)


@pytest.mark.slow
def test_smc2_keeps_a_long_tail_in_which_the_inner_step_must_be_shorter():
    y = 3 * np.abs(np.random.default_rng(1).standard_normal(5))
    exact = half_normal_posterior(y, tolerance=0.02)
    assert_exact(
        "smc2", half_normal(y), (exact.mean, exact.sd, exact.log_evidence), tolerance=0.02, n_theta=250, n_u=64
    )


def test_smc2_with_all_of_u_frozen_is_abc_smc():
    frozen, schedule = Model(shift, prior=PRIOR, observed=Y, latent=Normal(3, frozen=True)), [4, 2, 1.4, 1]

    def figures(fit):
        return [*fit.mean(), *fit.std(), fit.log_evidence, *fit.history["ess"] / 600, fit.history["acceptance"][-1]]

    gaps = []
    for seed in range(16):
        nested = run("smc2", frozen, tolerance=schedule, n_theta=600, n_u=5, seed=seed)
        plain = run("abc_smc", normal_mean(), tolerance=schedule, n_theta=600, n_x=5, seed=seed + 100)
        gaps.append(np.subtract(figures(nested), figures(plain)))
    assert_centred(gaps, 0.06, "the gap")
    assert nested.history["tolerance"].tolist() == schedule and np.isnan(nested.history["inner_moves"]).all()


@every_sampler
def test_the_seed_alone_decides_the_bits(sampler):
    fits = [run(sampler, normal_mean(), tolerance=0.7, workers=workers) for workers in (1, 2, 5)]
    for fit in fits[1:]:
        assert_same(fits[0], fit)
        assert fit.n_simulations == fits[0].n_simulations
    assert run(sampler, normal_mean(), tolerance=0.7, seed=2).mean() != fits[0].mean()


@pytest.mark.parametrize("sampler", CHAINS_SLOW)
def test_the_reported_error_is_honest(sampler):
    fits = [run(sampler, normal_mean(), tolerance=0.7, seed=seed) for seed in range(40)]
    ratio = np.var([fit.mean() for fit in fits], ddof=1) / np.mean([fit.mcse() ** 2 for fit in fits])
    assert 0.2 < ratio < stats.chi2.isf(1e-4, 39) / 39  # it may be cautious, but must not flatter


@pytest.mark.parametrize("sampler", SMC)
def test_without_a_target_the_run_ends_near_the_true_posterior(sampler):
    fit, variance = run(sampler, normal_mean()), 1 / (3 + 1 / 4)
    assert fit.stop_reason == "settled"
    assert abs(fit.mean() - variance * Y.sum()) < 5 * fit.mcse() and abs(fit.std() / variance**0.5 - 1) < 5 / np.sqrt(
        2 * fit.ess
    )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["uniform", "gaussian"])
def test_the_evidence_as_a_density_tends_to_the_marginal_likelihood(kernel):
    fits = [run("smc2", normal_mean(kernel), tolerance=0.05, seed=seed) for seed in range(16)]
    exact = stats.multivariate_normal(cov=4 + np.eye(3)).logpdf(Y)
    assert_centred([np.expm1(fit.log_evidence_density - exact) for fit in fits], 0.1, "the density")


def test_chain_diagnostics_agree_with_arviz():
    fit = run("abc_mcmc", normal_mean(), tolerance=1)
    data = fit.to_arviz()
    assert fit.ess[0] == pytest.approx(float(arviz.ess(data)["mu"]), rel=0.05)
    assert fit.r_hat[0] == pytest.approx(float(arviz.rhat(data, method="z_scale")["mu"]), abs=0.002)


def test_smc2_enlarges_its_inner_sets_only_when_it_must(tmp_path):
    def sized(model, tolerance, **options):
        fit = run("smc2", model, tolerance=tolerance, n_theta=100, n_u=None, tuning=Tuning(soften=False), **options)
        return fit, int(re.search(r"n_u=(\d+)", str(fit.summary()))[1])

    y = 3 * np.abs(np.random.default_rng(1).standard_normal(15))
    (fit, n_u), exact = sized(half_normal(y), 1.5), half_normal_posterior(y, tolerance=1.5)
    assert sized(normal_mean(), 2)[1] == 8 < n_u
    assert abs(fit.mean() - exact.mean) < 5 * fit.mcse()
    assert abs(fit.log_evidence - exact.log_evidence) < 5 * fit.log_evidence_error
    assert sized(half_normal(y), 12, checkpoint=tmp_path / "run")[1] == 8
    assert sized(half_normal(y), 1.5, checkpoint=tmp_path / "run")[1] > 8
