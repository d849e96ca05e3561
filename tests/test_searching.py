"""The sampler for a model with a likelihood finds all of the posterior, whatever its shape, units and order."""

import numpy as np
import pytest
from scipy import special, stats
from support import assert_true

from reabc_nb import Prior, infer
from reabc_nb.core._families import as_prior
from reabc_nb.core._prior import traits_of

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
@pytest.mark.parametrize("chance", [1e-4])
def test_a_rare_switch_that_the_data_ask_for(make, chance):
    y, covariance = np.random.default_rng(0).normal(2.3, 1, 20), 0.25 + np.eye(20)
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
