"""Algorithm 2 is unbiased for the exact ABC likelihood."""

import numpy as np
import pytest
from support import assert_centred, normal_likelihood, normal_mean, slow

from reabc_nb import Tuning, rare_event_smc
from reabc_nb.models import half_normal, half_normal_log_likelihood

TUNINGS = {"default": None, "paper": "paper", "redraw": Tuning(inner_move="redraw", inner_moves=3)}


@pytest.mark.parametrize("tolerance", [0.3, [3, 2, 1.3, 0.8, 0.5, 0.3]], ids=["adaptive", "fixed"])
@pytest.mark.parametrize("tuning", ["default", "paper", slow("redraw")])
@pytest.mark.parametrize("kernel", ["uniform", "gaussian"])
def test_unbiased_even_with_few_particles(kernel, tuning, tolerance):
    options = {"tolerance": tolerance, "n_u": 12, "repeats": 30_000, "tuning": TUNINGS[tuning], "seed": 1}
    result = rare_event_smc(normal_mean(kernel), [0.5], **options)
    assert_centred(np.exp(result.replicates) / normal_likelihood(0.5, 0.3, kernel) - 1, 0.05, "the estimate")


def test_unbiased_far_into_the_tail():
    y = 3 * np.abs(np.random.default_rng(2).standard_normal(25))
    result, exact = (
        rare_event_smc(half_normal(y), [3], tolerance=1, repeats=400, seed=1),
        half_normal_log_likelihood(y, 3, tolerance=1),
    )
    assert exact < -40
    assert_centred(np.expm1(result.replicates - exact), 0.06, "the estimate")
    assert np.linalg.norm(3 * np.abs(result.u[result.weights > 0]) - y, axis=1).max() <= 1 + 1e-9


def test_an_impossible_event_has_likelihood_zero():
    assert rare_event_smc(half_normal([-5.0, 1.0]), [1], tolerance=1, seed=1).log_likelihood == -np.inf
