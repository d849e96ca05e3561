"""A hidden event that is rare in the model, and plain in the data, is found. A refusal to condition is never silent."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm
from support import PRIOR, Y, assert_true, on_grid

from reabc_nb import ABCWarning, infer
from reabc_nb.conditioning import _densities
from reabc_nb.core._likelihood import Likelihood
from reabc_nb.graph._graph import Unstageable

QUIET = {"seed": 1, "progress": False}


def assert_grid(fit, grid, log_masses):
    top = log_masses.max()
    mean, sd, log_total = on_grid(grid, np.exp(log_masses - top))
    assert_true(fit, mean, sd)
    assert abs(fit.log_evidence - log_total - top) < 4 * fit.log_evidence_error + 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("unsummed")
def test_an_event_that_all_the_data_share():
    y, mu = np.random.default_rng(0).normal(4, 1, 12), np.arange(-4, 8, 0.01)
    fit = infer(
        lambda mu, rng: rng.normal(mu + 4 * (rng.random() < 0.002), 1, 12), prior={"mu": norm()}, observed=y, **QUIET
    )
    without, with_it = (norm.logpdf(y, mu[:, None] + jump).sum(axis=1) for jump in (0, 4))
    assert_grid(
        fit, mu, np.logaddexp(np.log(0.998) + without, np.log(0.002) + with_it) + norm.logpdf(mu) + np.log(0.01)
    )


@pytest.mark.slow
def test_a_shift_in_a_level_that_has_heavy_tailed_steps():
    def readings(sd, rng):
        level, y = 0.0, []
        for _ in range(12):
            level += 0.02 * rng.standard_t(4)
            y.append(rng.normal(level, sd))
        return y

    y = np.random.default_rng(2).normal(0, 0.3, 12) - 5 * (np.arange(12) >= 5)
    levels, sds = np.arange(-700, 151) * 0.01, np.arange(0.11, 6, 0.02)
    step = stats.t.pdf(levels - levels[:, None], 4, scale=0.02) * 0.01
    belief, log_likelihood = np.tile(step[700], (len(sds), 1)), 0
    for datum in y:  # the forward algorithm
        joint = belief * norm.pdf(datum, levels, sds[:, None])
        log_likelihood = log_likelihood + np.log(joint.sum(axis=1))
        belief = joint / joint.sum(axis=1, keepdims=True) @ step
    fit = infer(readings, prior={"sd": stats.uniform(0.1, 5.9)}, observed=y, **QUIET)
    assert_grid(fit, sds, log_likelihood + np.log(0.02 / 5.9))
    assert np.allclose(fit.simulate(50, seed=0)["output"], y)


@pytest.mark.slow
def test_a_comb_of_modes_that_is_dear_to_search_does_not_pass():
    def phases(distance, rng):
        return rng.normal(np.exp(2j * np.pi * distance / np.array([0.21, 0.26, 0.27])).real, 0.02)

    y = phases(41.7, np.random.default_rng(0))
    with pytest.warns(ABCWarning, match="many modes"):
        fit = infer(phases, prior={"distance": stats.uniform(0, 300)}, observed=y, max_simulations=8000, **QUIET)
    assert fit.stop_reason == "unsearched"


@pytest.mark.slow
def test_no_evidence_is_given_while_a_kernel_still_changes_it():
    def partly(mu, rng):
        return [*rng.normal(mu, 1, 2), np.sort(np.maximum(rng.normal(mu, 1, 3), 0))[1]]

    fit = infer(partly, prior={"mu": norm()}, observed=[0.5, -0.4, 0.0], **QUIET)
    assert fit.tolerance > 0 and np.isnan(fit.log_evidence) and "still changing" in fit.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*max_simulations")
def test_an_error_of_ours_is_a_warning(monkeypatch):
    monkeypatch.setattr(_densities, "LOG_TAU", None)
    with pytest.warns(ABCWarning, match="may be a fault in reabc_nb"):
        infer(lambda mu, rng: np.tanh(rng.normal(mu, 1, 3)), prior=PRIOR, observed=Y / 3, max_simulations=200, **QUIET)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*max_simulations")
def test_a_late_refusal_does_not_escape(monkeypatch):
    def endless(program):
        raise Unstageable("a loop seems not to end")

    monkeypatch.setattr(Likelihood, "seconds", property(endless))
    fit = infer(lambda mu, rng: rng.normal(mu, 1, 3), prior=PRIOR, observed=Y, max_simulations=200, **QUIET)
    assert "ABC was used, because a loop seems not to end" in fit.summary()
