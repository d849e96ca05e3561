"""Vector, constrained, periodic and extreme priors."""

import numpy as np
import pytest
from scipy import stats
from support import assert_exact, assert_true, run, slow

from reabc_nb import Model, Prior, infer
from reabc_nb.inputs._scipy_priors import as_prior

NORMAL = stats.multivariate_normal([0, 1], [[1, 0.8], [0.8, 2]])
VECTORS = {
    "vector": (stats.gamma([1, 3], scale=2), lambda d, x: d.logpdf(x).sum(axis=1)),
    "matrix": (stats.poisson(np.ones((2, 2))), lambda d, x: d.logpmf(x.reshape(-1, 2, 2)).sum(axis=(1, 2))),
    "normal": (NORMAL, lambda d, x: d.logpdf(x)),
    "t": (stats.multivariate_t([0, 1], df=3), lambda d, x: d.logpdf(x)),
    "dirichlet": (stats.dirichlet([0.5, 2, 3]), lambda d, x: d.logpdf(x.T)),
}
if hasattr(stats, "Normal"):
    VECTORS["newer"] = (stats.Normal(mu=1, sigma=2), lambda d, x: d.logpdf(x[:, 0]))
    VECTORS["newer vector"] = (stats.Uniform(a=[0, 1], b=3), lambda d, x: d.logpdf(x).sum(axis=1))
if hasattr(stats, "Binomial"):
    VECTORS["newer count"] = (stats.Binomial(n=9, p=0.3), lambda d, x: d.logpmf(x[:, 0]))


@pytest.mark.parametrize("name", VECTORS)
def test_the_density_is_scipys(name):
    distribution, logpdf = VECTORS[name]
    prior = as_prior({"first": stats.norm(), "x": distribution})
    theta = prior.sample(np.random.default_rng(1), 50)
    exact = stats.norm.logpdf(theta[:, 0]) + logpdf(distribution, theta[:, 1:])
    np.testing.assert_allclose(prior.logpdf(theta), exact)
    assert prior.names[-1] == {"matrix": "x[1,1]", "dirichlet": "x[2]"}.get(name, "x[1]" if theta.shape[1] > 2 else "x")


def votes(shares, rng):
    return rng.multinomial(6, shares)


SHARES = {"shares": stats.dirichlet([1, 2, 1])}
AFTER = stats.dirichlet([5, 2, 3])


@pytest.mark.parametrize("sampler", ["abc_smc", slow("joint_smc")])
def test_a_dirichlet_prior(sampler):
    model = Model.from_simulator(votes, prior=SHARES, observed=[4, 0, 2])
    exact = AFTER.mean(), AFTER.var() ** 0.5, stats.dirichlet_multinomial.logpmf([4, 0, 2], [1, 2, 1], 6)
    fits = assert_exact(sampler, model, exact, tolerance=0)
    assert np.allclose(fits[0].theta.sum(axis=1), 1, rtol=0, atol=1e-12)


def test_shares_in_a_prior_of_ones_own():
    prior = Prior(
        names=["shares[0]", "shares[1]", "shares[2]"],
        sample=lambda rng, n: rng.dirichlet([1, 2, 1], n),
        logpdf=lambda t: np.where((t > 0).all(axis=1) & (abs(t.sum(axis=1) - 1) < 1e-12), np.log(t[:, 1]), -np.inf),
    )
    fit = infer(votes, prior=prior, observed=[4, 0, 2], seed=1, progress=False, max_simulations=100_000)
    assert_true(fit, AFTER.mean(), AFTER.var() ** 0.5)


def uninformed(theta, u):
    return u


@pytest.mark.parametrize("distribution", [stats.vonmises(4.0), stats.gamma(0.01, scale=100), stats.beta(0.2, 0.2)])
def test_with_no_information_an_awkward_prior_comes_back(distribution):
    fit = run(
        "abc_smc", Model(uninformed, prior={"x": distribution}, observed=[0.0], latent=1), tolerance=0.05, n_theta=4000
    )
    assert stats.kstest(fit.sample(300, seed=1)[:, 0], distribution.cdf).pvalue > 1e-4 and fit.std() < 100


def test_a_prior_that_floating_point_cannot_hold():
    with pytest.raises(ValueError, match="'variance' overflow.*logarithm"):
        as_prior({"variance": stats.invgamma(0.001, scale=0.001)})
    assert as_prior({"log_variance": stats.norm(0, 20)}).names == ["log_variance"]


@pytest.mark.parametrize(
    ("sample", "logpdf"),
    [
        (lambda rng, n: np.sort(rng.normal(size=(n, 2))), lambda t: stats.norm.logpdf(t).sum(axis=1)),
        (lambda rng, n: rng.exponential(2, (n, 2)), lambda t: np.where(t.min(axis=1) > 0, -2 * t.sum(axis=1), -np.inf)),
        (lambda rng, n: rng.random((n, 2)), lambda t: np.zeros(len(t))),
    ],
)
def test_a_sample_and_a_density_that_disagree(sample, logpdf):
    with pytest.raises(ValueError, match="different distributions"):
        Prior(names=["a", "b"], sample=sample, logpdf=logpdf)
