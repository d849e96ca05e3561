"""Every move leaves its target invariant."""

import itertools
from functools import cache

import numpy as np
import pytest
from scipy import stats

from reabc_nb import Bernoulli, Model, Normal, Uniform
from reabc_nb.core._model import program_of
from reabc_nb.inputs._scipy_priors import as_prior
from reabc_nb.running._pool import new_control
from reabc_nb.samplers._moves import move_particles
from reabc_nb.samplers._nudge import FROZEN, KINDS, SLICE
from reabc_nb.samplers._rejection import draw_particles
from reabc_nb.samplers._walk import walk
from reabc_nb.smc._proposals import fit_proposal

THETA, RARE = np.ones((1, 1)), 1e-5
BLOCKS = [Normal(1), Bernoulli(3, 0.3), Normal(1, frozen=True), Uniform(1), Uniform(1, redraw=True)]


@cache
def mixed_model(kernel):
    observed = [1.0, 1.0, 0.5, 0.0, -0.5, 0.9, 0.1]
    return Model(lambda theta, u: u, prior={"a": stats.norm()}, observed=observed, latent=BLOCKS, kernel=kernel)


def exact_draws(sim, tolerance, key):
    z, distances = np.empty((200_000, sim.n_z), np.float32), np.empty(200_000)
    draw_particles(sim, THETA, z, distances, np.inf, key, 0)
    chance = np.exp(-0.5 * (distances / tolerance) ** 2) if sim.gaussian else distances <= tolerance
    kept = np.random.default_rng(key).random(len(z)) < chance
    return z[kept], distances[kept]


def agreement(first, second):
    return min(stats.ks_2samp(a, b).pvalue for a, b in zip(np.column_stack(first).T, np.column_stack(second).T))


@pytest.mark.parametrize("kind", [*KINDS.values(), FROZEN])
@pytest.mark.parametrize(("kernel", "tolerance"), [("uniform", 1.6), ("gaussian", 0.9)])
def test_inner_moves_keep_exact_draws_exact(kind, kernel, tolerance):
    sim = program_of(mixed_model(kernel)).simulator(new_control(None))
    z, distances = exact_draws(sim, tolerance, 1)
    before = z.copy()
    move_particles(sim, THETA, z, distances, tolerance, kind, 25, 0.6, 3, 0)
    assert agreement((z, distances), exact_draws(sim, tolerance, 2)) > RARE
    changed = (z != before).mean(axis=0)
    assert changed.max() > 0.9 and (changed[:-1] if kind == FROZEN else changed[-1]).max() == 0


def test_the_check_sees_a_move_with_the_wrong_target():
    sim = program_of(mixed_model("gaussian")).simulator(new_control(None))
    z, distances = exact_draws(sim, 0.9, 1)
    move_particles(sim, THETA, z, distances, 0.97, KINDS["pcn"], 25, 0.6, 3, 0)
    assert agreement((z, distances), exact_draws(sim, 0.9, 2)) < RARE


@pytest.mark.parametrize("tolerance", [2.2, 100.0])  # the second lets in the empty and the full graph
def test_adding_and_deleting_edges_matches_enumeration(tolerance):
    def degrees(theta, u):
        return np.array([u[0] + u[1] + u[2], u[0] + u[3] + u[4], u[1] + u[3] + u[5], u[2] + u[4] + u[5]])

    y, graphs = np.array([3.0, 1, 1, 1]), np.array(list(itertools.product([0, 1], repeat=6)))
    exact = (0.3**graphs * 0.7 ** (1 - graphs)).prod(axis=1) * [
        np.linalg.norm(degrees(0, g) - y) <= tolerance for g in graphs
    ]
    model = Model(degrees, prior={"a": stats.norm()}, observed=y, latent=Bernoulli(6, 0.3))
    z = np.tile(np.float32([-1, -1, -1, 1, 1, 1]), (30_000, 1))  # all start at the star, whose distance is 0
    move_particles(
        program_of(model).simulator(new_control(None)), THETA, z, np.zeros(len(z)), tolerance, SLICE, 60, 1.0, 1, 0
    )
    counts = np.bincount((z < stats.norm.ppf(0.3)) @ 2 ** np.arange(5, -1, -1), minlength=64)
    assert counts[exact == 0].sum() == 0
    assert stats.chisquare(counts[exact > 0], exact[exact > 0] / exact.sum() * len(z)).pvalue > RARE


@pytest.mark.parametrize("block", [1, 7])
@pytest.mark.parametrize("gaussian", [False, True])
def test_theta_moves_keep_the_prior_when_the_likelihood_is_flat(gaussian, block):
    prior = as_prior({"skewed": stats.expon(), "bounded": stats.uniform(), "integer": stats.poisson(1.5)})
    theta, fresh = (prior.sample(np.random.default_rng(seed), 20_000) for seed in (1, 2))
    proposal, before = fit_proposal(theta, np.full(len(theta), 1 / len(theta)), prior, gaussian, 1), theta.copy()

    def flat(candidates, thresholds, block, key):
        passes = (thresholds < 0).reshape(-1, block)
        return np.where((passes & (passes.cumsum(axis=1) == 1)).ravel(), 0.0, -np.inf), None

    list(walk(theta, np.zeros(len(theta)), 30, block, proposal, prior, flat, 2))
    assert agreement([theta], [fresh]) > RARE and (theta != before).any(axis=1).mean() > 0.95
