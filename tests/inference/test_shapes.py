"""`infer` is right where means and spreads cannot tell, and leaves out only ancillary outputs."""

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, Y, assert_true

from reabc_nb import ABCWarning, Model, infer
from reabc_nb.tools import compare_models
from studies.sbibm_tasks import tasks

QUIET = {"seed": 1, "progress": False, "condition": False}


def fit_task(name, observed, **options):
    task = tasks()[name]
    return infer(task.simulator, prior=task.prior, observed=observed, **QUIET | options)


def assert_share(inside, exact, fit):
    """Five standard errors, and 0.03 for the blur that the verdict allows."""
    assert fit.stop_reason == "posterior"
    assert abs(inside.mean() - exact) < 5 * np.sqrt(exact * (1 - exact) / fit.ess.min()) + 0.03


def test_a_spike_on_a_hill():
    fit = fit_task("gaussian_mixture", [1.0, -2.0])
    exact = np.mean(stats.rayleigh.cdf(0.15, scale=[1, 0.1]))
    assert_share(np.hypot(*(fit.theta - [1, -2]).T) < 0.15, exact, fit)
    with pytest.warns(ABCWarning, match="blurs the posterior's shape"):
        fit_task("gaussian_mixture", [1.0, -2.0], tolerance=0.15)


@pytest.mark.slow
def test_two_thin_crescents():
    fit = fit_task("two_moons", [-0.3, 0.2])
    along, across = (fit.theta @ [[1, -1], [1, 1]]).T / np.sqrt(2)
    radius = np.hypot(abs(along) - 0.55, 0.2 - across)
    assert_share(abs(radius - 0.1) < 0.01, 2 * stats.norm.cdf(1) - 1, fit)
    assert_share(along > 0, 0.5, fit)


def with_noise(theta, rng, above):
    tangle = np.cumsum(np.cumsum(rng.standard_normal(20))) / np.sqrt(rng.chisquare(3))
    return rng.normal(theta[0], 1, 3), tangle + (theta[0] > above)


def noisy(y, above):
    return Model.from_simulator(with_noise, prior=PRIOR, observed=(y, np.zeros(20)), args={"above": above})


def test_ancillary_outputs_are_left_out_and_the_evidence_with_them():
    fit, variance = infer(noisy(Y, np.inf), **QUIET), 1 / 3.25
    assert_true(fit, variance * Y.sum(), variance**0.5)
    assert "20 outputs do not depend on the parameters" in fit.summary() and np.isnan(fit.log_evidence)
    with pytest.raises(ValueError, match="left some outputs out"):
        compare_models([fit, fit])


def test_ancillary_outputs_that_matter_only_in_the_posterior_give_a_warning():
    with pytest.warns(ABCWarning, match="left out do depend on the parameters"):
        fit = infer(noisy(Y + 12, 9.0), **QUIET)
    assert fit.stop_reason == "left_out" and "Every check" not in fit.summary()


def shares(theta, rng, n):
    return rng.binomial(n, theta[0], 3) / n


def test_data_on_a_lattice_that_were_kept_in_single_precision():
    fit = infer(shares, prior={"p": stats.uniform()}, observed=np.float32([2, 3, 1]) / 7, args={"n": 7}, **QUIET)
    assert_true(fit, stats.beta(7, 16).mean(), stats.beta(7, 16).std())


def test_a_dead_end_gives_the_last_sampling_phase_that_reached_the_data(monkeypatch, tmp_path):
    monkeypatch.setattr("reabc_nb.inference._verdict.Verdict.sharp", False)  # so no sampling phase is the last
    between, fits = np.array([600.4, 630.4, 570.4]), []  # no simulation can make these counts
    model = Model.from_simulator(shares, prior={"p": stats.uniform()}, observed=between / 2000, args={"n": 2000})
    for _ in ("from the start", "from the checkpoint"):
        with pytest.warns(ABCWarning, match="at lower ones the simulations could not reach the data"):
            fits.append(infer(model, checkpoint=tmp_path / "run", **QUIET))
    fit = fits[0]
    assert fit.stop_reason == "retreated" and fit.tolerance > 5e-5 and len(fit.timings) == len(fit.history)
    assert abs(fit.mean() - 1802 / 6002) < 5 * fit.mcse() and np.array_equal(fit.theta, fits[1].theta)
