"""A log evidence is right to within its stated error, or is withheld; and no fit passes against its own diagnostics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, Y, normal_mean, on_grid, run, shift

from reabc_nb import ABCWarning, Fit, Model, Tuning, Uniform, infer, joint_smc, smc2
from reabc_nb.tools import compare_models

QUIET = {"seed": 1, "progress": False, "workers": 1}
SCALES = np.arange(0.01, 3, 0.02)


def independent(theta, u):
    return theta[0] * u


def centred(theta, u):
    return theta[0] * (u - u.mean())


def mixed_in_the_tail(theta, u):
    """Over 1.2, each draw reaches a second output."""
    return theta[0] * u + max(theta[0] - 1.2, 0.0) * u[::-1]


def travelling(simulate, prior, n):
    """A model whose posterior climbs from near 0 as the tolerance falls from 2 to 1, and its exact answer there."""
    y = 2 * np.random.default_rng(0).normal(size=n)
    likelihood = np.empty(len(SCALES))
    for k, scale in enumerate(SCALES):
        matrix = np.array([simulate([scale], row) for row in np.eye(n)]).T
        covariance = np.eye(n) + matrix @ matrix.T
        likelihood[k] = np.exp(-0.5 * (np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)))
    model = Model(simulate, prior={"scale": prior}, observed=y, latent=n, kernel="gaussian")
    return model, on_grid(SCALES, 0.02 * prior.pdf(SCALES) * likelihood)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "prior"), [(centred, stats.uniform(0, 5)), (mixed_in_the_tail, stats.expon(scale=0.3))]
)
def test_the_evidence_of_joint_smc_keeps_up_with_a_travelling_posterior(simulate, prior):
    model, (mean, _, log_evidence) = travelling(simulate, prior, 150)
    fit = joint_smc(model, tolerance=1, n_theta=1024, **QUIET)
    assert abs(fit.log_evidence - log_evidence) < 3 * fit.log_evidence_error < 1
    assert abs(fit.mean() - mean) < 4 * fit.mcse()


@pytest.mark.slow
def test_the_evidence_of_smc2_keeps_up_too():
    model, (_, _, log_evidence) = travelling(independent, stats.uniform(0, 5), 150)
    fit = smc2(model, tolerance=1, **QUIET)
    assert abs(fit.log_evidence - log_evidence) < 3 * fit.log_evidence_error < 1.5


def test_the_draw_behind_an_extreme_datum_does_not_stick():
    y = np.r_[np.random.default_rng(0).normal(size=15), 9.0]
    fit = run("joint_smc", Model(shift, prior=PRIOR, observed=y, latent=16, kernel="gaussian"), tolerance=1)
    extreme = fit._draws["z"][:, -1]
    assert len(np.unique(extreme)) > 0.9 * len(extreme)


def test_joint_smc_gives_no_evidence_if_its_sweeps_were_cut_short(tmp_path):
    options = {"tolerance": 0.05, "tuning": Tuning(max_inner_moves=1), "checkpoint": tmp_path / "run"}
    with pytest.warns(ABCWarning, match="Poor mixing"):
        fits = [run("joint_smc", normal_mean("gaussian"), **options) for _ in range(2)]  # the second is resumed
    assert all(np.isnan(fit.log_evidence) and "could not keep up" in fit.summary() for fit in fits)


def test_an_approximation_withholds_its_evidence(tmp_path):
    with pytest.warns(ABCWarning, match="may not be the true posterior"):
        infer(normal_mean(), condition=False, max_simulations=100, **QUIET).save(tmp_path / "fit")
    fit = Fit.load(tmp_path / "fit")
    assert "No log evidence is given, because the fit is an approximation" in fit.summary()
    assert np.isnan([fit.log_evidence, fit.log_evidence_density, fit.log_evidence_error]).all()
    fit = replace(fit, warnings=[])
    with pytest.warns(ABCWarning, match="'b' gives no evidence, because the fit is an approximation"):
        comparison = compare_models({"a": replace(fit, log_evidence=-9.0, _origin={"dimension": len(Y)}), "b": fit})
    assert np.isnan(comparison.probabilities).all() and "gives no evidence" in comparison.summary()


def six_normals(mu, rng):
    return rng.normal(mu, 1, 6)


def with_a_rare_event(mu, rng):
    return np.array([rng.normal(mu, 1), float(rng.random() < 1e-9)])


@pytest.mark.parametrize(
    ("simulator", "observed", "fault"),
    [
        (six_normals, [1, -1, 2, 0, 3, 1], "may not be the true posterior"),
        (with_a_rare_event, [1, 1], "outside the range"),
    ],
)
def test_a_black_box_does_not_pass_against_its_diagnostics(simulator, observed, fault, plain):
    with pytest.warns(ABCWarning, match=fault):
        fit = infer(simulator, prior=PRIOR, observed=observed, trace=False, max_simulations=1000, **QUIET)
    assert fit.stop_reason != "posterior" and np.isnan(fit.log_evidence)


def test_a_gaussian_kernel_on_counts_stops_at_an_exact_match():
    def heads(p, u):
        return np.array([np.sum(u < p) * 1.0])

    model = Model(heads, prior={"p": stats.uniform()}, observed=[2], latent=Uniform(5), kernel="gaussian")
    fit = joint_smc(model, n_theta=1000, seed=1, progress=False)
    assert fit.stop_reason == "settled" and abs(fit.mean() - 3 / 7) < 5 * fit.mcse()
