"""A saved fit has the hidden draws of the live one, and needs no filter of its own to give them."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import from_text

from reabc_nb import Fit, Model, infer
from reabc_nb.core._likelihood import hidden_in
from reabc_nb.core._model import likelihood_of
from reabc_nb.core._stager import data_of, roots_of, weighed
from reabc_nb.graph._assembling import assemble
from reabc_nb.replay import _paths, _saving
from reabc_nb.replay._replaying import replay

pytestmark = pytest.mark.usefixtures("unsummed")
PRIOR = {"mu": stats.norm()}


def guided(mu, rng, n):
    state = mu + np.cumsum(0.3 * rng.standard_t(2, n))
    return rng.normal(state, 0.3)


def defended(mu, rng, n):
    state = mu + 4.0 * np.cumsum(rng.poisson(0.004, n))
    return rng.normal(state, 0.5)


def tossed(mu, rng, n):
    state = mu + 4.0 * np.cumsum(rng.random(n) < 0.004)
    return rng.normal(state, 0.5)


def mixed(mu, rng, n):
    state = rng.normal(mu, 1) + 4.0 * rng.binomial(1, 0.5, n)
    return np.round(rng.normal(state, 0.5), 1)


def redrawn(mu, rng, n):
    x = rng.normal(mu, 1)
    while x < 0:
        x = rng.normal(mu, 1)
    state = x + np.cumsum(rng.normal(0, 2, n))
    return rng.normal(state, 1)


def looped(mu, rng, n):
    state = np.zeros(n)
    for t in range(n):
        level = mu
        for _ in range(rng.poisson(2.0)):
            level = 0.9 * level + rng.exponential()
        state[t] = level
    return rng.normal(state, 0.5)


def restaged(mu, rng, n):
    state = np.cumsum(rng.normal(0, 2, n)) + rng.normal(size=len(f"{float(mu):.0f}")).sum()
    return rng.normal(state, 1)


DATA = [0.2, 4.1, 3.9]


@cache
def model_of(simulator):
    return Model.from_simulator(simulator, prior=PRIOR, observed=DATA, args={"n": 3})


def filtered(likelihood, n):
    """What a fit would keep at `n` values of the parameter."""
    kept = {"theta": np.linspace(-1, 1, n)[:, None], "weights": np.full(n, 1 / n), "widths": np.empty(0)}
    return _paths.with_new_keys(likelihood, kept, np.random.default_rng(0))


@pytest.mark.parametrize("simulator", [guided, defended, tossed, mixed, redrawn, looped, restaged])
def test_a_file_has_the_paths_of_the_filters(simulator):
    likelihood = likelihood_of(model_of(simulator))
    assert likelihood.restaged == (simulator is restaged)
    kept = filtered(likelihood, 12)
    saved = _paths.without_stale_keys(likelihood, _saving.for_file(likelihood, kept))
    assert ("keys" in saved) == (simulator is looped) != ("values" in saved)
    live, loaded = (
        replay(likelihood, x, np.arange(12), {"n": 4}, ["state"], np.random.default_rng(1)) for x in (kept, saved)
    )
    np.testing.assert_allclose(loaded["output"][:, :3], [DATA] * 12)
    np.testing.assert_allclose(loaded["state"][:, :3], live["state"][:, :3], atol=1e-9)


@pytest.mark.parametrize("simulator", [guided, defended, tossed, mixed, redrawn, looped])
def test_a_lineage_gives_the_path_of_its_filter_without_running_it(simulator, monkeypatch):
    likelihood = likelihood_of(model_of(simulator))
    kept = filtered(likelihood, 12) | {"sizes": np.full(12, 64)}
    lineages = likelihood.with_extras(kept["theta"], kept["keys"], 64)[:, 1:]
    expected = replay(likelihood, kept, np.arange(12), {}, ["state"], np.random.default_rng(1))
    monkeypatch.delattr(_paths, "retraced")
    found = replay(likelihood, kept | {"lineages": lineages}, np.arange(12), {}, ["state"], np.random.default_rng(1))
    np.testing.assert_array_equal(found["state"], expected["state"])


def reading(mu, rng):
    state = rng.normal(mu, 1, 2)
    return rng.normal(state, 0.3)


def scores_of(runs):
    """The states, standardised by their exact posterior given each run's parameter."""
    precision = 1 + 0.3**-2
    return (runs["state"] - (runs["mu"][:, None] + np.array([2.5, -1.0]) / 0.3**2) / precision) * precision**0.5


def assert_standard(scores):
    assert np.all(np.abs([scores.mean(axis=0), scores.std(axis=0) - 1]) < 4.5 / np.sqrt(len(scores)))


@cache
def readings():
    model = Model.from_simulator(reading, prior=PRIOR, observed=[2.5, -1.0])
    return model, infer(model, seed=1, progress=False)


def test_a_pickled_fit_has_the_same_paths():
    model, fit = readings()
    again = pickle.loads(pickle.dumps(fit)).simulate(20, keep=["state"], seed=0, model=model)
    np.testing.assert_array_equal(again["state"], fit.simulate(20, keep=["state"], seed=0)["state"])


def test_keys_of_another_filter_give_way_to_new_paths():
    def twice(mu, rng):
        """With the same posterior. The first reading guides the state and misleads it, so a small filter is biased."""
        state = rng.normal(mu, 1, 2)
        return rng.normal(state, 0.3 * 2**0.5, (2, 2))

    model = Model.from_simulator(twice, prior=PRIOR, observed=[[3.0, -1.5], [2.0, -0.5]])
    fit = infer(model, seed=1, progress=False)
    other = pickle.loads(pickle.dumps(fit))
    other._draws.update(keys=other._draws["keys"] + 1, sizes=0 * other._draws["sizes"] + 2)
    assert_standard(scores_of(other.simulate(600, keep=["state"], seed=0, model=model)))
    other._draws.update(_paths.with_estimates(likelihood_of(model), {"theta": fit.theta} | other._draws))
    with pytest.raises(AssertionError):  # as they would be if such keys were trusted
        assert_standard(scores_of(other.simulate(600, keep=["state"], seed=0, model=model)))


def test_scores_for_the_draws_that_an_earlier_release_left_hidden():
    def one_line(mu, rng):
        return rng.logistic(size=3) + rng.logistic(mu)

    likelihood = likelihood_of(Model.from_simulator(one_line, prior=PRIOR, observed=DATA))
    assert likelihood.n_hidden == 1
    run, comparison = likelihood.stager.stage(None), likelihood.program.comparison
    then = weighed(run.stage.graph, roots_of(run, comparison), data_of(comparison), 1, False, False, by_line=True)
    addresses = hidden_in(then, assemble(then.weights))
    assert addresses != hidden_in(likelihood.found, assemble(likelihood.found.weights))
    kept = {"theta": np.zeros((1, 1)), "widths": np.empty(0), "scores": np.ones((1, 1))}
    runs = replay(likelihood, kept | {"addresses": np.array(addresses)}, np.arange(1), {}, [], np.random.default_rng(0))
    np.testing.assert_allclose(runs["output"], [DATA])


def test_a_file_is_kept_small_by_resampling(tmp_path, monkeypatch):
    model, fit = readings()
    monkeypatch.setattr(_saving, "MOST_KEPT", 4800)
    fit.save(tmp_path / "fit")
    with np.load(tmp_path / "fit") as raw:
        assert raw["draws.values"].size <= 4800 and "draws.keys" not in raw
    runs = Fit.load(tmp_path / "fit").simulate(600, keep=["state"], seed=0, model=model)
    assert_standard(scores_of(runs))
    assert abs(runs["mu"].mean() - fit.mean()) < 4.5 * fit.std() / 600**0.5


def test_saved_values_survive_an_edit_above_the_simulator(tmp_path):
    above = "def unused():\n    return np.zeros(1)\n\n\n"
    text = "def simulator(mu, rng):\n    state = rng.normal(mu, 1, 2)\n    return rng.normal(state, 0.3)\n"
    problem = {"prior": PRIOR, "observed": [2.5, -1.0]}
    fit = infer(from_text(text, tmp_path / "before.py"), **problem, seed=1, progress=False)
    fit.save(tmp_path / "fit")
    loaded = Fit.load(tmp_path / "fit")
    moved = Model.from_simulator(from_text(above + text, tmp_path / "after.py"), **problem)
    states = loaded.simulate(20, keep=["state"], seed=0, model=moved)["state"]
    np.testing.assert_allclose(states, fit.simulate(20, keep=["state"], seed=0)["state"])
    with pytest.raises(ValueError, match="makes other hidden draws"):
        loaded.simulate(1, model=readings()[0])
