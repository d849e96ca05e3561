"""The sampler finds all of a posterior, whatever its shape. Every likelihood here is plain NumPy."""

import itertools

import numpy as np
import pytest
from exact_answers import assert_evidence, assert_first, exact_on, like_a_fit, linear_model, log_marginal
from noisy_targets import noisy_target
from scipy import special, stats
from support import Y, assert_centred, assert_true, slow

from reabc_nb import Prior
from reabc_nb.inputs._prior import traits_of
from reabc_nb.inputs._scipy_priors import as_prior
from reabc_nb.likelihood import _phases, _sweeping, _weighing
from reabc_nb.likelihood._answers import answer_of, sample_posterior
from reabc_nb.likelihood._importance import Draws, Evidence, worth_keeping
from reabc_nb.likelihood._mixtures import Mixture
from reabc_nb.likelihood._target import Budget, Cost, Density, TooNoisy, new_target, plain_target


def normal(y, mean, sd=1.0):
    """The log density of the data `y`, for each row of `mean`."""
    return np.sum(-0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)), axis=1)


def sampled(prior, log_likelihood, seed=1, hints=None, **options):
    return like_a_fit(sample_posterior(plain_target(as_prior(prior), log_likelihood, **options), seed, hints))


@pytest.mark.parametrize("budget", [np.inf, 2000], ids=["tempering", "climbing"])
def test_the_stated_errors_are_honest(budget):
    x, prior, y, (mean, sd, log_evidence) = linear_model(30, 2)
    fits = [sampled(prior, lambda beta: normal(y, beta @ x.T), seed, max_points=budget) for seed in range(16)]
    errors = np.array(
        [
            [*(fit.mean() - mean) / fit.mcse(), (fit.log_evidence - log_evidence) / fit.log_evidence_error]
            for fit in fits
        ]
    )
    assert_centred(errors, 0.5, "a mean or the evidence")
    assert np.all(np.sum(errors**2, axis=0) < stats.chi2.isf(1e-4, 16))
    assert_centred([fit.std() / sd - 1 for fit in fits], 0.02, "the standard deviation")
    assert all(not fit.doubt and np.isnan(fit.r_hat) for fit in fits)


def test_fifty_parameters():
    x, prior, y, (mean, sd, log_evidence) = linear_model(150, 50)
    fit = sampled(prior, lambda b: normal(y, b @ x.T), gradient=lambda b: (y - b @ x.T) @ x, seconds=1e-5)
    assert_true(fit, mean, sd)
    assert fit.log_evidence_error < 0.5 and abs(fit.log_evidence - log_evidence) < 4 * fit.log_evidence_error


def test_the_evidence_under_a_prior_that_is_not_normalised():
    prior = Prior(names=["mu"], sample=lambda rng, n: rng.normal(0, 2, (n, 1)), logpdf=lambda t: -(t[:, 0] ** 2) / 8)
    log_evidence, error = sampled(prior, lambda mu: normal(Y, mu)).evidence
    assert error < 0.5 and abs(log_evidence - log_marginal(Y, 4 + np.eye(3))) < 4 * error


def test_long_precise_data_whose_density_is_beyond_floating_point():
    y = np.random.default_rng(0).normal(0, 0.01, 1000)
    fit = sampled({"mu": stats.norm(0, 0.01)}, lambda mu: normal(y, mu, 0.01), seconds=1e-5)
    assert_true(fit, y.sum() / 1001, 0.01 / np.sqrt(1001))
    assert fit.log_evidence > 3000


def test_every_switch_moves():
    prior = dict.fromkeys("abc", stats.bernoulli(0.3))
    fit = sampled(prior, lambda switches: normal(1.0, switches, 0.5))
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
    fit = sampled(prior, lambda theta: normal(y, theta @ [[1], [2]]))
    logs = np.log([1 - chance, chance]) + [log_marginal(y, covariance), log_marginal(y - 2, covariance)]
    assert abs(fit.mean()[1] - special.softmax(logs)[1]) < 5 * fit.mcse()[1]
    assert_evidence(fit, special.logsumexp(logs))


def test_a_constant_that_a_prior_ignores_stays_fixed():
    prior = Prior(
        names=["n", "mu"],
        sample=lambda rng, n: np.column_stack([np.full(n, 3), rng.normal(size=n)]),
        logpdf=lambda t: stats.norm.logpdf(t[:, 1]),
    )
    fit = sampled(prior, lambda theta: normal(5.0, theta @ [[1], [1]]))
    assert np.all(fit.theta[:, 0] == 3) and abs(fit.mean()[1] - 1) < 5 * fit.mcse()[1]


def test_a_minor_mode_among_fourteen_parameters():
    prior, a = {"a": stats.norm(0.8, 1), "rest": stats.norm(np.zeros(13))}, np.linspace(-3, 3, 6001)
    fit = sampled(prior, lambda theta: normal(4.0, theta[:, :1] ** 2, 0.05) + normal(0.0, theta[:, 1:]))
    others = 13 * stats.norm.logpdf(0, 0, 2**0.5)
    assert_first(fit, *exact_on(a, prior["a"].logpdf(a) + stats.norm.logpdf(4, a**2, 0.05) + others))


@pytest.mark.parametrize("k", [1, slow(5)])
def test_switches_with_vague_slabs(k):
    x = np.random.default_rng(0).normal(size=(40, k))
    y = np.random.default_rng(1).normal(0.8 * x[:, :3].sum(axis=1))
    prior = {"on": stats.bernoulli(np.full(k, 0.5)), "b": stats.norm(np.zeros(k), 1000)}
    fit = sampled(prior, lambda theta: normal(y, (theta[:, :k] * theta[:, k:]) @ x.T))
    settings = np.array(list(itertools.product([0, 1], repeat=k)))
    logs = np.array([log_marginal(y, np.eye(40) + 1e6 * (on * x) @ x.T) for on in settings]) - k * np.log(2)
    assert np.all(np.abs(fit.mean()[:k] - special.softmax(logs) @ settings) < 5 * fit.mcse()[:k] + 1e-5)
    assert_evidence(fit, special.logsumexp(logs))


@pytest.mark.slow
def test_a_narrow_period_among_thousands_of_aliases():
    t = np.random.default_rng(5).uniform(0, 3000, 40)

    def wobble(period, a, b):
        return a * np.sin(2 * np.pi * t / period) + b * np.cos(2 * np.pi * t / period)

    y, periods = np.random.default_rng(0).normal(wobble(1.7, 2, -2)), np.linspace(1.6995, 1.7005, 400)
    prior = {"period": stats.loguniform(1, 100), "a": stats.norm(0, 3), "b": stats.norm(0, 3)}
    logs = [log_marginal(y, 9 * np.cos(2 * np.pi * (t[:, None] - t) / period) + np.eye(40)) for period in periods]
    fit = sampled(prior, lambda theta: normal(y, wobble(*theta.T[:, :, None])))
    assert_first(fit, *exact_on(periods, prior["period"].logpdf(periods) + logs))


@pytest.mark.slow
def test_a_funnel_in_the_prior():
    y, tau = np.random.default_rng(0).normal(3, 5, 16), np.linspace(0.5, 30, 600)
    prior = {"tau": stats.halfcauchy(scale=5), "mu": stats.norm(0, 5), "z": stats.norm(np.zeros(16))}

    def centres(theta):
        return theta[:, 1:2] + theta[:, :1] * theta[:, 2:]

    def gradient(theta):
        slopes = (y - centres(theta)) / 0.25
        return np.column_stack([np.sum(slopes * theta[:, 2:], axis=1), slopes.sum(axis=1), slopes * theta[:, :1]])

    fit = sampled(prior, lambda theta: normal(y, centres(theta), 0.5), gradient=gradient)
    logs = [log_marginal(y, 25 + (x**2 + 0.25) * np.eye(16)) for x in tau]
    assert_first(fit, *exact_on(tau, prior["tau"].logpdf(tau) + logs))


def test_a_round_is_not_dropped_for_a_weight_that_the_latest_proposal_would_give_too():
    proposal = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    x = proposal.sample(np.random.default_rng(0), 2000)
    log_weights = np.where(np.arange(2000) == 0, 6.0, 0.0)
    draws = Draws(x, log_weights, log_weights + proposal.logpdf(x), np.arange(2000) // 1000, *np.ones((4, 2000)))
    assert len(worth_keeping(draws, proposal).x) == 2000


def test_particles_that_have_stopped_mixing_are_not_returned(monkeypatch):
    monkeypatch.setattr(_phases, "is_cheap_to_temper", lambda target: True)
    monkeypatch.setattr(_sweeping, "MOST_MOVES", 2)
    target = plain_target(as_prior({"mu": stats.norm(np.zeros(60))}), lambda mu: normal(1.0, mu, 0.1))
    state = _phases.init(target, 1)
    while not state.tempered or state.tempered.temperature < 1:
        state, _ = _phases.step(state)
    fit = like_a_fit(answer_of(state, "interrupted"))
    assert "too wide" in fit.doubt and fit.ess < len(fit.theta) / 2
    assert target.theta(state.tempered.points.x).std(axis=0).min() < 0.1 < fit.std().min()


def test_tempering_that_found_more_mass_forbids_a_pass(monkeypatch):
    for module in (_phases, _weighing):
        monkeypatch.setattr(module, "tempered_evidence", lambda state: Evidence(5.0, 0.1))
    monkeypatch.setattr(_weighing, "MOST_ROUNDS", 1)
    monkeypatch.setattr(_phases, "MOST_SWEEPS", 5)
    fit = sampled({"mu": stats.norm()}, lambda mu: normal(1.0, mu))
    assert "found a greater evidence" in fit.doubt
    assert abs(fit.log_evidence - stats.norm.logpdf(1, 0, 2**0.5)) < 0.05 and fit.r_hat[0] < 1.02


def one_noisy_datum(variance):
    """One datum of 1 with unit noise. The log of its likelihood's estimate has this variance, over the size."""

    def estimate(mu, keys, size):
        scores = special.ndtri((keys + 0.5) / 2**62)
        return (normal(1.0, mu) + scores * np.sqrt(variance / size) - variance / size / 2)[:, None]

    return new_target(as_prior({"mu": stats.norm()}), Density(estimate, Cost(1e-6), noisy=True), Budget())


def test_a_noisy_likelihood_gives_the_exact_posterior_or_is_refused():
    assert_first(like_a_fit(sample_posterior(one_noisy_datum(500), 1)), 0.5, 0.5**0.5, stats.norm.logpdf(1, 0, 2**0.5))
    with pytest.raises(TooNoisy):
        sample_posterior(one_noisy_datum(1e12), 1)


def test_a_hint_can_show_a_needle_and_wrong_hints_do_no_harm():
    def needle(theta):
        return np.logaddexp(normal(1.0, theta), normal(0.3, theta, 1e-5))

    prior = {"mu": stats.norm(np.zeros(3))}
    broad, narrow = 3 * stats.norm.logpdf([1, 0.3], 0, [2**0.5, 1])
    assert_evidence(sampled(prior, needle, hints=np.full((1, 3), 0.30001)), np.logaddexp(broad, narrow))
    wrong = np.array([[9.0, -9.0, 9.0], [np.nan, 0.0, 0.0]])
    assert_first(sampled(prior, lambda theta: normal(1.0, theta), hints=wrong), 0.5, 0.5**0.5, broad)


def dear_noisy_target(log_likelihood, d):
    """An estimate with a variance of 1 has a size of 300, and takes 12 ms."""
    return noisy_target(log_likelihood, d, 4e-5, variance=300, rough=False)


def test_a_dear_filter_finds_its_posterior_for_a_few_hundred_estimates():
    target = dear_noisy_target(lambda a: normal(0.7, a, 0.02), 5)
    state = _phases.init(target, 1)
    while not state.weighing:
        state, _ = _phases.step(state)
    assert target.budget.spent() < 1000 * state.target.size
    fit = like_a_fit(sample_posterior(target, 1))
    assert_true(fit, [0.7 / 1.0004] * 5, 0.02)
    assert_evidence(fit, 5 * stats.norm.logpdf(0.7, 0, np.sqrt(1.0004)))


@pytest.mark.parametrize("key", range(4))
def test_a_dear_filter_keeps_two_modes_that_are_far_apart(key):
    target = noisy_target(lambda a: np.logaddexp(normal(0.5, a, 0.03), normal(-0.5, a, 0.03)), 4, 1e-3, variance=300)
    fit = like_a_fit(sample_posterior(target, key))
    assert fit.weights @ (fit.theta[:, 0] > 0) == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize(
    "earlier", [(1, 0.05), (-1, 0.05), (0.3, 0.01), (1, 0.001)], ids=["one", "other", "none", "narrow"]
)
def test_an_earlier_fit_that_lacks_a_mode_changes_nothing(earlier):
    a = np.linspace(-2, 2, 4001)
    target = dear_noisy_target(lambda theta: normal(1.0, theta[:, :1] ** 2, 0.1) + normal(0.0, theta[:, 1:], 0.1), 2)
    hints = np.random.default_rng(0).normal([earlier[0], 0], [earlier[1], 0.1], (1000, 2))
    exact = exact_on(a, stats.norm.logpdf(a) + stats.norm.logpdf(1, a**2, 0.1) + stats.norm.logpdf(0, 0, 1.01**0.5))
    assert_first(like_a_fit(sample_posterior(target, 1, hints)), *exact)


def test_an_earlier_fit_that_is_right_cuts_tempering_short():
    target = dear_noisy_target(lambda a: normal(0.7, a, 0.02), 4)
    state = _phases.init(target, 1, np.random.default_rng(0).normal(0.705, 0.021, (1000, 4)))
    while not (reason := _phases.reason_to_stop(state)):
        state, _ = _phases.step(state)
    assert state.tempered.temperature < 1
    assert_true(like_a_fit(answer_of(state, reason)), [0.7 / 1.0004] * 4, 0.02)


def test_a_dear_likelihood_takes_few_points():
    y = np.random.default_rng(1).normal(5 * np.exp(-0.3 * np.arange(1, 11)), 0.1)
    rates = np.arange(0.0005, 1, 0.001)

    def log_likelihood(rate):
        return normal(y, 5 * np.exp(-rate * np.arange(1, 11)), 0.1)

    target = plain_target(as_prior({"rate": stats.uniform()}), log_likelihood, seconds=1e-3)
    assert_first(like_a_fit(sample_posterior(target, 1)), *exact_on(rates, log_likelihood(rates[:, None])))
    assert target.budget.spent() < 3000
