"""Exact answers that the tests of `likelihood` share with those of `infer`."""

from types import SimpleNamespace

import numpy as np
from scipy import stats
from support import on_grid

from reabc_nb.results._sample import moments


def like_a_fit(answer):
    """An answer, under the names that the shared assertions use."""
    mean, sd = moments(answer.theta, answer.weights)
    return SimpleNamespace(
        **answer._asdict(),
        stop_reason=answer.doubt or "posterior",
        log_evidence=answer.evidence.log,
        log_evidence_error=answer.evidence.error,
        mean=lambda: mean,
        std=lambda: sd,
        mcse=lambda: sd / np.sqrt(answer.ess),
    )


def assert_evidence(fit, exact):
    assert fit.log_evidence_error < 0.5 and abs(fit.log_evidence - exact) < 5 * fit.log_evidence_error


def log_marginal(y, covariance):
    return stats.multivariate_normal.logpdf(y, cov=covariance)


def exact_on(grid, log_density):
    """The mean, sd and log evidence of one parameter."""
    mean, sd, log_total = on_grid(grid, np.exp(log_density - log_density.max()) * (grid[1] - grid[0]))
    return mean[0], sd[0], log_total + log_density.max()


def assert_first(fit, mean, sd, log_evidence):
    assert fit.stop_reason == "posterior" and abs(fit.mean()[0] - mean) < 5 * fit.mcse()[0]
    assert abs(fit.std()[0] / sd - 1) < 5 / np.sqrt(fit.ess[0]) + 0.05
    assert_evidence(fit, log_evidence)


def linear_model(n, p, spread=3.0):
    """A regression's design, prior and data, and the exact mean, sd and log evidence."""
    rng = np.random.default_rng(p)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    y = x @ rng.normal(size=p) + rng.normal(size=n)
    covariance = np.linalg.inv(x.T @ x + np.eye(p) / spread**2)
    exact = covariance @ x.T @ y, np.sqrt(np.diag(covariance)), log_marginal(y, spread**2 * x @ x.T + np.eye(n))
    return x, {"beta": stats.norm(np.zeros(p), spread)}, y, exact
