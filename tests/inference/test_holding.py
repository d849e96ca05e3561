"""Each kind of move of `infer` leaves its target unchanged.

Rejection gives exact particles. The moves are reversible, so a particle before and after is an exchangeable pair, and
the change in any function of it has mean zero.
"""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from reabc_nb import Model
from reabc_nb.inference import _sweeps
from reabc_nb.inference._islands import Islands
from reabc_nb.running._run import Run

PRIOR = {"a": stats.gamma(3, scale=0.4), "b": stats.norm(0.5, 0.5)}


def chain(theta, rng):
    """Held real values, draws made ahead of their use, and small and large counts."""
    shocks, x, counts = rng.normal(0, 0.3 * theta[0], 6), 0.0, np.empty(7)
    for t in range(6):
        x = 0.5 * x + theta[1] + shocks[t]
        counts[t] = rng.poisson(np.exp(x))
    counts[6] = rng.binomial(300, 1 / (1 + np.exp(-0.3 * x))) / 20
    return counts


def varying(theta, rng):
    """The number of draws varies, with a count and with a coin."""
    total = 0.0
    for _ in range(rng.poisson(2 * theta[0])):
        if rng.random() < 1 / (1 + np.exp(-theta[1])):
            total += rng.gamma(theta[0] + 1, 0.5)
    return total + rng.laplace(theta[1], 0.5 * theta[0], 4)


def bent(theta, rng):
    """Theta enters after the draws, by a map that only the constrained move can hold."""
    z = rng.standard_normal(3)
    return np.sort(theta[1] + theta[0] * (z + 0.5 * np.tanh(z) + 0.1 * z**3))


MODELS = {
    "chain": (chain, [2, 1, 4, 3, 2, 5, 8.5], 1.8),
    "varying": (varying, [2, 4, 3, 3], 1.0),
    "bent": (bent, [-1, 0.5, 3], 0.8),
}
EVERYWHERE = ["THETA", "AFRESH", "CARRY", "CENTRED", "BUMP", "NON_CENTRED"]
CASES = [(name, kind) for name in ("chain", "varying") for kind in [*EVERYWHERE, "BY_COLOUR"]] + [
    ("bent", "CONSTRAINED")
]


@cache
def prepared(name):
    """A run, islands that have learnt their moves from other particles, and exact particles."""
    simulator, observed, tolerance = MODELS[name]
    model = Model.from_simulator(simulator, prior=PRIOR, observed=observed, kernel="gaussian")
    run = Run("test", model, progress=False, workers=1, reparameterise=False)
    islands = Islands(run)
    with run:
        drawn = islands.from_prior(200_000, 100, 1)
        kept = np.flatnonzero(
            np.random.default_rng(0).random(200_000) < np.exp(-0.5 * (drawn.distances / tolerance) ** 2)
        )
        islands.settle(drawn.take(kept[:400]), 4)
        islands.review(tolerance, 2)
        for key in range(6):
            islands.move(tolerance, 40, 0, islands.particles.theta, key)
    return run.pool, islands, drawn.take(kept[400:4400]), tolerance


def features(particles):
    sums = [
        np.add.reduceat(np.tanh(particles.draws / 2) ** k, np.cumsum(particles.lengths) - particles.lengths)
        for k in (1, 2)
    ]
    misfits = np.tanh(particles.misfits)
    return np.column_stack(
        [particles.theta, particles.theta**2, misfits, particles.distances, particles.lengths, *sums]
    )


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_a_move_leaves_the_target_unchanged(name, kind):
    pool, islands, before, tolerance = prepared(name)
    kernels, worker = islands._kernels(islands.particles.theta, 3), pool._workers[0]
    moves = kernels.moves.copy()
    chosen = moves["kind"] == getattr(_sweeps, kind)
    assert chosen.any() and len(before.theta) > 2500
    moves["odds"], worker.sim.control[:] = np.cumsum(chosen) / chosen.sum(), 0
    setting = islands._setting(tolerance, 100)
    after, _, tally = _sweeps.sweep(worker, setting, kernels._replace(moves=moves), before, 40, 0, 4)
    changes = features(after) - features(before)
    changes[np.abs(changes) < 1e-6] = 0  # the constrained move holds the outputs to within its solver's accuracy
    assert np.mean(changes.any(axis=1)) > 0.9, "the move is seldom accepted, so this shows nothing"
    sizes = np.sqrt((changes**2).sum(axis=0))
    assert np.all(np.abs(changes.sum(axis=0)) <= 4.5 * sizes), changes.sum(axis=0) / sizes
