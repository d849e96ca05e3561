"""The sampler for a model with a likelihood finds all of the posterior, whatever its shape, units and order."""

import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import assert_true, on_grid, slow

from reabc_nb import ABCWarning, Prior, infer
from reabc_nb.inputs._prior import traits_of
from reabc_nb.inputs._scipy_priors import as_prior
from reabc_nb.likelihood import _phases, _tempering
from reabc_nb.likelihood._importance import Draws
from reabc_nb.likelihood._mixtures import Mixture
from reabc_nb.likelihood._phases import Conditioning

QUIET = {"seed": 1, "progress": False}


def assert_evidence(fit, exact):
    assert fit.log_evidence_error < 0.5 and abs(fit.log_evidence - exact) < 5 * fit.log_evidence_error


def log_marginal(y, covariance):
    return stats.multivariate_normal.logpdf(y, cov=covariance)


def test_long_precise_data_whose_density_is_beyond_floating_point():
    y = np.random.default_rng(0).normal(0, 0.01, 1000)
    fit = infer(lambda mu, rng: rng.normal(mu, 0.01, 1000), prior={"mu": stats.norm(0, 0.01)}, observed=y, **QUIET)
    assert_true(fit, y.sum() / 1001, 0.01 / np.sqrt(1001))
    assert fit.log_evidence > 3000


def test_every_switch_moves():
    prior = dict.fromkeys("abc", stats.bernoulli(0.3))
    fit = infer(lambda a, b, c, rng: rng.normal([a, b, c], 0.5), prior=prior, observed=[1.0] * 3, **QUIET)
    on = special.expit(special.logit(0.3) + 2)
    assert_true(fit, [on] * 3, np.sqrt(on * (1 - on)))


def by_hand(prior):
    joint = as_prior(prior)
    return Prior(names=joint.names, sample=joint.sample, logpdf=joint.logpdf)


@pytest.mark.parametrize("make", [as_prior, by_hand])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e9)])
def test_only_true_ties_are_found(make, unit, origin):
    entries = {"a": stats.norm(origin, unit), "on": stats.bernoulli(0.1), "b": stats.norm(origin, unit)}
    prior = make(entries | {"w": stats.dirichlet([1, 2]), "rare": stats.bernoulli(0.002)})
    ties = traits_of(prior).ties
    assert ties[4].tolist() == [0, 0, 0, -1, 0, 0, 1] and np.isnan(np.delete(ties, 4, axis=0)).all()


@pytest.mark.parametrize("make", [dict, by_hand])
def test_a_rare_switch_that_the_data_ask_for(make):
    chance, y, covariance = 1e-6, np.random.default_rng(0).normal(3, 1, 20), 0.25 + np.eye(20)
    prior = make({"mu": stats.norm(0, 0.5), "on": stats.bernoulli(chance)})
    fit = infer(lambda mu, on, rng: rng.normal(mu + 2 * on, 1, 20), prior=prior, observed=y, **QUIET)
    logs = np.log([1 - chance, chance]) + [log_marginal(y, covariance), log_marginal(y - 2, covariance)]
    assert abs(fit.mean()[1] - special.softmax(logs)[1]) < 5 * fit.mcse()[1]
    assert_evidence(fit, special.logsumexp(logs))


def test_a_constant_that_a_prior_ignores_stays_fixed():
    prior = Prior(
        names=["n", "mu"],
        sample=lambda rng, n: np.column_stack([np.full(n, 3), rng.normal(size=n)]),
        logpdf=lambda t: stats.norm.logpdf(t[:, 1]),
    )
    fit = infer(lambda n, mu, rng: rng.normal(mu + n), prior=prior, observed=5.0, **QUIET)
    assert np.all(fit.theta[:, 0] == 3) and abs(fit.mean()[1] - 1) < 5 * fit.mcse()[1]


def exact_on(grid, log_density):
    """The mean, sd and log evidence of one parameter."""
    mean, sd, log_total = on_grid(grid, np.exp(log_density - log_density.max()) * (grid[1] - grid[0]))
    return mean[0], sd[0], log_total + log_density.max()


def assert_first(fit, mean, sd, log_evidence):
    assert fit.stop_reason == "posterior" and abs(fit.mean()[0] - mean) < 5 * fit.mcse()[0]
    assert abs(fit.std()[0] / sd - 1) < 5 / np.sqrt(fit.ess[0]) + 0.05
    assert_evidence(fit, log_evidence)


def test_a_minor_mode_among_fourteen_parameters():
    def squares(rest, a, rng):
        return np.append(rng.normal(a**2, 0.05), rng.normal(rest, 1))

    prior, a = {"a": stats.norm(0.8, 1), "rest": stats.norm(np.zeros(13))}, np.linspace(-3, 3, 6001)
    fit = infer(squares, prior=prior, observed=np.append(4.0, np.zeros(13)), **QUIET)
    others = 13 * stats.norm.logpdf(0, 0, 2**0.5)
    assert_first(fit, *exact_on(a, prior["a"].logpdf(a) + stats.norm.logpdf(4, a**2, 0.05) + others))


@pytest.mark.parametrize("k", [1, slow(5)])
def test_switches_with_vague_slabs(k):
    x = np.random.default_rng(0).normal(size=(40, k))
    y = np.random.default_rng(1).normal(0.8 * x[:, :3].sum(axis=1))
    prior = {"on": stats.bernoulli(np.full(k, 0.5)), "b": stats.norm(np.zeros(k), 1000)}
    fit = infer(lambda on, b, rng: rng.normal(x @ (on * b)), prior=prior, observed=y, **QUIET)
    settings = np.array(list(itertools.product([0, 1], repeat=k)))
    logs = np.array([log_marginal(y, np.eye(40) + 1e6 * (on * x) @ x.T) for on in settings]) - k * np.log(2)
    assert np.all(np.abs(fit.mean()[:k] - special.softmax(logs) @ settings) < 5 * fit.mcse()[:k] + 1e-5)
    assert_evidence(fit, special.logsumexp(logs))


@pytest.mark.slow
def test_a_rare_switch_behind_a_filter():
    y, prior = np.random.default_rng(0).normal(4, 1.4, 20), {"on": stats.bernoulli(1e-9), "mu": stats.norm(0, 0.6)}
    fit = infer(lambda on, mu, rng: rng.normal(mu + 4 * on + rng.normal(size=20)), prior=prior, observed=y, **QUIET)
    logs = np.log([1, 1e-9]) + [log_marginal(y - shift, 0.36 + 2 * np.eye(20)) for shift in (0, 4)]
    assert abs(fit.mean()[0] - special.softmax(logs)[1]) < 5 * fit.mcse()[0]
    assert_evidence(fit, special.logsumexp(logs))


@pytest.mark.slow
def test_a_narrow_period_among_thousands_of_aliases():
    t = np.random.default_rng(5).uniform(0, 3000, 40)

    def wobble(period, a, b, rng):
        return rng.normal(a * np.sin(2 * np.pi * t / period) + b * np.cos(2 * np.pi * t / period))

    y, periods = wobble(1.7, 2, -2, np.random.default_rng(0)), np.linspace(1.6995, 1.7005, 400)
    prior = {"period": stats.loguniform(1, 100), "a": stats.norm(0, 3), "b": stats.norm(0, 3)}
    logs = [log_marginal(y, 9 * np.cos(2 * np.pi * (t[:, None] - t) / period) + np.eye(40)) for period in periods]
    fit = infer(wobble, prior=prior, observed=y, **QUIET)
    assert_first(fit, *exact_on(periods, prior["period"].logpdf(periods) + logs))


@pytest.mark.slow
def test_equal_modes_behind_a_solver():
    t, w = np.arange(25.0), np.linspace(0.3, 5, 20_000)

    def swing(w, rng):
        return integrate.odeint(lambda x, t: [x[1], -w * w * x[0]], [1.0, 0], t)[:, 0] + rng.normal(0, 0.2, 25)

    y = swing(1.9, np.random.default_rng(0))
    fit = infer(swing, prior={"w": stats.uniform(0.3, 4.7)}, observed=y, workers=1, **QUIET)
    assert_first(fit, *exact_on(w, stats.norm.logpdf(y, np.cos(np.outer(w, t)), 0.2).sum(axis=1) - np.log(4.7)))


@pytest.mark.slow
def test_a_funnel_in_the_prior():
    y, tau = np.random.default_rng(0).normal(3, 5, 16), np.linspace(0.5, 30, 600)
    prior = {"tau": stats.halfcauchy(scale=5), "mu": stats.norm(0, 5), "z": stats.norm(np.zeros(16))}
    fit = infer(lambda tau, mu, z, rng: rng.normal(mu + tau * z, 0.5), prior=prior, observed=y, **QUIET)
    logs = [log_marginal(y, 25 + (x**2 + 0.25) * np.eye(16)) for x in tau]
    assert_first(fit, *exact_on(tau, prior["tau"].logpdf(tau) + logs))


@pytest.mark.parametrize(
    ("unit", "origin", "n", "budget"),
    [
        (1e-12, 0, 30, None),
        (1e12, 0, 30, 4000),
        (1, 1e9, 30, 4000),
        slow(1, 1e9, 3000, None),
    ],
)
def test_units_origin_and_order_do_not_matter(unit, origin, n, budget):
    z, s = np.random.default_rng(0).normal(0.3, 1, n), np.linspace(0.1, 3, 3000)
    prior = {"s": stats.uniform(0.1 * unit, 2.9 * unit), "mu": stats.norm(origin, unit)}
    logs = stats.norm.logpdf(z.mean(), 0, np.sqrt(1 + s**2 / n)) - n * z.var() / 2 / s**2
    mean, sd, log_evidence = exact_on(s, logs - (n - 1) * np.log(s * np.sqrt(2 * np.pi)) - np.log(2.9 * np.sqrt(n)))
    for names in (["s", "mu"], ["mu", "s"]):
        problem = {"prior": {name: prior[name] for name in names}, "observed": origin + unit * z}
        fit = infer(lambda mu, s, rng: rng.normal(mu, s, n), **problem, max_simulations=budget, **QUIET)
        j = names.index("s")
        assert abs(fit.mean()[j] - unit * mean) < 5 * fit.mcse()[j] and abs(fit.std()[j] / unit / sd - 1) < 0.15
        assert_evidence(fit, log_evidence - n * np.log(unit))


def test_an_era_is_not_dropped_for_a_weight_that_the_latest_proposal_would_give_too():
    proposal = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    x = proposal.sample(np.random.default_rng(0), 2000)
    log_weights = np.where(np.arange(2000) == 0, 6.0, 0.0)
    draws = Draws(x, log_weights, log_weights + proposal.logpdf(x), np.arange(2000) // 1000, *np.ones((3, 2000)))
    assert len(draws.efficient(proposal).x) == 2000


def interrupt_when(monkeypatch, ready):
    step = Conditioning.step

    def interrupted(sampler):
        if ready(sampler.state):
            raise KeyboardInterrupt
        step(sampler)

    monkeypatch.setattr(Conditioning, "step", interrupted)


def test_a_run_that_is_interrupted_while_weighing_does_not_pass(monkeypatch):
    interrupt_when(monkeypatch, lambda state: state.draws and len(state.draws.x) > 2500)
    with pytest.warns(ABCWarning, match="interrupted"):
        fit = infer(lambda mu, rng: rng.normal(mu), prior={"mu": stats.norm()}, observed=1.0, **QUIET)
    assert fit.stop_reason == "interrupted" and fit.ess.min() > 1000 and "Every check" not in fit.summary()


def test_particles_that_have_stopped_mixing_are_not_returned(monkeypatch):
    monkeypatch.setattr(Conditioning, "begin", Conditioning.begin_tempering)
    monkeypatch.setattr(_tempering, "MOST_WALKED", 100)
    monkeypatch.setattr(_tempering, "MOST_MOVES", 2)
    interrupt_when(monkeypatch, lambda state: state.temperature == 1)
    prior = {"mu": stats.norm(np.zeros(60))}
    with pytest.warns(ABCWarning, match="too wide"):
        fit = infer(lambda mu, rng: rng.normal(mu, 0.1), prior=prior, observed=np.ones(60), **QUIET)
    assert fit.history["sd"][-1].min() < 0.1 < fit.std().min() and fit.ess.max() < len(fit.theta) / 2


def test_tempering_that_found_more_mass_forbids_a_pass(monkeypatch):
    monkeypatch.setattr(_phases, "tempered_evidence", lambda state: _phases.Evidence(5.0, 0.1))
    monkeypatch.setattr(_phases, "MOST_ERAS", 1)
    monkeypatch.setattr(_phases, "MOST_NOTES", 5)
    with pytest.warns(ABCWarning, match="found a greater evidence"):
        fit = infer(lambda mu, rng: rng.normal(mu), prior={"mu": stats.norm()}, observed=1.0, **QUIET)
    assert abs(fit.log_evidence - stats.norm.logpdf(1, 0, 2**0.5)) < 0.05 and fit.r_hat[0] < 1.02
