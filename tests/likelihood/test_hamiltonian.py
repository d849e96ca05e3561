"""Hamiltonian chains give the posterior and its evidence, or are doubted. Every likelihood here is plain NumPy."""

import numpy as np
import pytest
from exact_answers import assert_evidence, assert_first, exact_on, like_a_fit
from scipy import special, stats
from support import assert_centred, assert_true

from reabc_nb import Prior
from reabc_nb.inputs._scipy_priors import as_prior
from reabc_nb.likelihood import _phases
from reabc_nb.likelihood._answers import answer_of, sample_posterior
from reabc_nb.likelihood._chain_checks import Worth
from reabc_nb.likelihood._target import plain_target
from reabc_nb.likelihood._windows import doubt_of_hamiltonian, far_apart, is_hopeless, run_window, start_hamiltonian

GRID = np.linspace(-8, 8, 1601)


def counts(d, **options):
    """A skewed posterior for each of `d` log rates; and their exact means and sds, and the log evidence."""
    y = np.random.default_rng(0).poisson(2, d)
    exact = np.array([exact_on(GRID, stats.norm.logpdf(GRID, 1) + k * GRID - np.exp(GRID)) for k in y])
    prior = as_prior({"a": stats.norm(np.ones(d))})
    target = plain_target(prior, lambda a: np.sum(a * y - np.exp(a), axis=1), lambda a: y - np.exp(a), **options)
    return target, exact[:, 0], exact[:, 1], exact[:, 2].sum()


@pytest.mark.parametrize("d", [50, pytest.param(1000, marks=pytest.mark.slow)])
def test_many_skewed_parameters_take_few_gradients(d):
    target, mean, sd, log_evidence = counts(d, seconds=1e-5)
    fit = like_a_fit(sample_posterior(target, 1))
    assert_true(fit, mean, sd)
    assert_evidence(fit, log_evidence)
    assert "Hamiltonian" in fit.method and target.budget.spent() < 25_000 + 100 * d


@pytest.mark.slow
def test_the_chains_state_honest_errors():
    target, mean, sd, log_evidence = counts(40, seconds=1e-5)
    fits = [like_a_fit(sample_posterior(target, seed)) for seed in range(16)]
    means = np.array([(fit.mean() - mean) / fit.mcse() for fit in fits])
    evidences = np.array([(fit.log_evidence - log_evidence) / fit.log_evidence_error for fit in fits])
    assert_centred(means.mean(axis=1), 0.1, "the mean")
    assert_centred([np.mean(fit.std() / sd - 1) for fit in fits], 0.01, "the standard deviation")
    assert_centred(evidences, 0.5, "the evidence")
    for errors in (means, evidences):
        assert np.sum(errors**2) < stats.chi2.isf(1e-4, errors.size)


def test_a_wall_across_the_posterior():
    def log_likelihood(a):
        return np.where(a[:, 0] > a[:, 1], 0.0, -np.inf)

    target = plain_target(as_prior({"a": stats.norm(np.zeros(36))}), log_likelihood, np.zeros_like, 1e-5)
    assert_first(like_a_fit(sample_posterior(target, 1)), np.pi**-0.5, np.sqrt(1 - 1 / np.pi), np.log(0.5))


def two_signs(d):
    """The first parameter is known only by its square, and the others are skewed."""

    def log_likelihood(a):
        return -50 * (a[:, 0] ** 2 - 4) ** 2 - np.exp(a[:, 1:]).sum(axis=1)

    def gradient(a):
        return np.column_stack([-200 * a[:, 0] * (a[:, 0] ** 2 - 4), -np.exp(a[:, 1:])])

    prior = as_prior({"a": stats.norm(0.3), "rest": stats.norm(np.zeros(d - 1), 2)})
    return plain_target(prior, log_likelihood, gradient, 1e-5)


@pytest.mark.slow
def test_chains_jump_between_the_modes_that_the_search_found():
    a = np.linspace(-3, 3, 6001)
    rest = special.logsumexp(stats.norm.logpdf(GRID, 0, 2) - np.exp(GRID)) + np.log(0.01)
    fit = like_a_fit(sample_posterior(two_signs(60), 1))
    assert_first(fit, *exact_on(a, stats.norm.logpdf(a, 0.3) - 50 * (a**2 - 4) ** 2 + 59 * rest))
    assert "Hamiltonian" in fit.method


def test_chains_that_cannot_jump_show_both_modes_and_do_not_agree():
    target = two_signs(3)
    chains = start_hamiltonian(far_apart(target, 32, np.zeros((0, 3)), np.random.default_rng(0)))
    while chains.dropping or chains.length < 40:
        target, chains, _ = run_window(target, chains, None, chains.windows)
    assert 0.1 < np.mean(target.theta(chains.position.x)[:, 0] > 0) < 0.9
    assert "not mixed" in doubt_of_hamiltonian(chains) and is_hopeless(chains._replace(length=400))


def test_divergences_forbid_a_pass():
    target = counts(3)[0]
    chains = start_hamiltonian(far_apart(target, 32, np.zeros((0, 3)), np.random.default_rng(0)))
    chains = chains._replace(cold=False, dropping=False, iterations=100, worth=Worth(2000, 1.0, np.inf))
    assert not doubt_of_hamiltonian(chains) and "1.0% of" in doubt_of_hamiltonian(chains._replace(divergences=32))


@pytest.mark.slow
def test_a_centred_funnel_is_right_or_doubted():
    def sample(rng, n):
        v = rng.normal(0, 1.5, (n, 1))
        return np.hstack([v, np.exp(v) * rng.normal(size=(n, 9))])

    def logpdf(t):
        return -(t[:, 0] ** 2) / 4.5 - 9 * t[:, 0] - 0.5 * np.sum(t[:, 1:] ** 2, axis=1) * np.exp(-2 * t[:, 0])

    prior = Prior(names=list("abcdefghij"), sample=sample, logpdf=logpdf)
    fit = like_a_fit(sample_posterior(plain_target(prior, lambda t: np.zeros(len(t)), np.zeros_like, 1e-4), 1))
    if not fit.doubt:
        assert_first(fit, 0.0, 1.5, 0.0)


def test_a_posterior_stands_when_the_budget_ends_before_its_evidence():
    state = _phases.init(counts(40, seconds=1e-5)[0], 1)
    while state.phase != _phases.Phase.ANNEAL:
        state, _ = _phases.step(state)
    answer = answer_of(state, _phases.reason_to_stop(state, out_of_budget=True))
    assert not answer.doubt and "annealing" in answer.no_evidence


@pytest.mark.parametrize(
    "frozen", [stats.t([3, 5], 1), stats.beta([2, 3], 4), stats.invgamma([2, 3]), stats.vonmises([1, 2])]
)
def test_a_vector_prior_has_scipys_density(frozen):
    prior = as_prior({"a": frozen})
    theta = prior.sample(np.random.default_rng(0), 20)
    assert np.allclose(prior.logpdf(theta), frozen.logpdf(theta).sum(axis=1))
