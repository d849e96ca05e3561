"""Tempering a noisy likelihood keeps its modes, whatever an estimate costs. Every likelihood here is plain NumPy."""

import numpy as np
import pytest
from noisy_targets import noisy_target
from scipy import special

from reabc_nb.likelihood._answers import sample_posterior
from reabc_nb.likelihood._mixtures import Mixture
from reabc_nb.likelihood._scouting import _modes_of, _with_outlier, scout
from reabc_nb.likelihood._surrogates import Readings
from reabc_nb.likelihood._tempering import Mixed, start_tempering


def four_modes(theta):
    """One in each quadrant of the first two parameters, 35 standard deviations apart."""
    centres = np.where(np.arange(theta.shape[1]) < 2, 0.7, 0)
    return -0.5 * np.sum(((np.abs(theta) - centres) / 0.04) ** 2, axis=1)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
@pytest.mark.parametrize("unit_seconds", [3e-6, 1e-5, 1e-3], ids=["cheap", "dear half way", "dear"])
def test_four_distant_modes_all_keep_their_share(unit_seconds, seed):
    answer = sample_posterior(noisy_target(four_modes, 4, unit_seconds), seed)
    quadrants = (answer.theta[:, :2] > 0) @ [1, 2]
    assert not answer.doubt
    assert np.bincount(quadrants, answer.weights, 4) == pytest.approx(0.25, abs=0.1)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
@pytest.mark.parametrize("unit_seconds, variance", [(1e-6, 500), (1e-5, 30), (1e-3, 500), (1e-3, 12)])
def test_a_narrow_mode_that_tempering_loses_is_found_by_the_search(unit_seconds, variance, seed):
    direction = np.random.default_rng(seed).normal(size=3)
    centres, sds = np.outer([0.85, -0.85], direction / np.linalg.norm(direction)), np.array([0.06, 0.02])

    def equal_masses(theta):
        return special.logsumexp(
            -np.sum((theta[:, None] - centres) ** 2, axis=2) / 2 / sds**2 - 3 * np.log(sds), axis=1
        )

    answer = sample_posterior(noisy_target(equal_masses, 3, unit_seconds, variance), seed)
    assert answer.weights @ (answer.theta @ direction < 0) == pytest.approx(0.5, abs=0.12)


def test_a_posterior_at_the_edge_of_a_cliff_is_found():
    def cliff(theta):
        slope = np.where(theta[:, 0] < 0.3, -np.inf, -100 * (theta[:, 0] - 0.3))
        return slope - 0.5 * ((theta[:, 1] - theta[:, 0]) / 0.03) ** 2

    answer = sample_posterior(noisy_target(cliff, 2, 1e-3), 0)
    assert not answer.doubt
    assert answer.weights @ answer.theta[:, 0] == pytest.approx(0.31, abs=0.002)


def test_a_dear_posterior_is_found_with_few_estimates_and_most_are_small():
    sizes = []
    target = noisy_target(
        lambda theta: -0.5 * np.sum(((theta - 0.7) / 0.02) ** 2, axis=1), 5, 1e-3, sizes=sizes, rough=False
    )
    target, state = start_tempering(target, 0)
    while state.temperature < 1:
        target, state, _ = scout(target, state, len(sizes))
    assert len(sizes) < 2000 and sum(sizes) < 500 * target.size
    assert target.theta(state.proposal.centres).mean(axis=0) == pytest.approx(0.7, abs=0.02)


def test_data_that_say_nothing_take_one_level():
    steady = noisy_target(lambda theta: np.zeros(len(theta)), 2, 1e-3)._replace(size=4096)
    target, state = start_tempering(steady, 0, fewest=128)
    assert scout(target, state, 1)[1].temperature == 1


def test_evenly_spaced_modes_are_told_apart():
    comb = Mixture(np.full(5, 0.2), 20.0 * np.arange(5)[:, None], np.ones((5, 1, 1)))
    assert len(_modes_of(comb)) == 5


def test_starting_again_keeps_the_fair_sample_that_had_come_further():
    target, state = start_tempering(noisy_target(four_modes, 2, 1e-3), 0)
    fair = Mixed(state.points.x, 50.0, 0.9)
    assert scout(target, state._replace(temperature=0.01, mixed=fair), 1)[1].mixed is fair


def test_copies_of_one_particle_do_not_pass_for_a_flat_likelihood():
    target, state = start_tempering(noisy_target(four_modes, 2, 1e-3), 0)
    target, state, _ = scout(target, state, 1)
    copies = state._replace(points=state.points.take(np.zeros(128, int)))
    assert scout(target, copies, 2)[1].temperature <= 2 * state.temperature


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_spikes_that_no_surrogate_can_follow_are_left_to_smc(seed):
    times = np.arange(60)
    y = np.cos(0.9 * times)

    def frequency(theta):
        return -np.sum((y - np.cos(theta * times)) ** 2, axis=1) / 2

    answer = sample_posterior(noisy_target(frequency, 1, 1e-3), seed)
    assert not answer.doubt
    assert answer.weights @ (answer.theta[:, 0] > 0) == pytest.approx(0.5, abs=0.1)
    assert answer.weights @ np.abs(answer.theta[:, 0]) == pytest.approx(0.9, abs=0.01)


def test_a_high_reading_far_from_the_proposal_gets_a_component_and_a_deep_one_does_not():
    proposal = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    x = np.array([[0.0], [1.0], [6.0], [-9.0]])
    readings = Readings(x, np.zeros(4), np.array([0, -0.5, -3, -20]), np.full(4, 0.1), np.full(4, 16))
    assert sorted(_with_outlier(proposal, readings, 1.0).centres.ravel()) == [0, 6]
    assert _with_outlier(proposal, readings.take([0, 1, 3]), 1.0) is proposal
