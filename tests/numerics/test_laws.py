"""The laws of traced draws, against SciPy."""

import numba
import numpy as np
import pytest
from scipy import stats

from reabc_nb.numerics import _laws as laws

CASES = [
    (laws.GAUSSIAN, 0, 0, stats.norm()),
    (laws.FLAT, 0, 0, stats.uniform()),
    (laws.EXPONENTIAL, 0, 0, stats.expon()),
    (laws.LOG_EXPONENTIAL, 0, 0, stats.gumbel_l()),
    (laws.LAPLACE, 0, 0, stats.laplace()),
    (laws.LOGISTIC, 0, 0, stats.logistic()),
    *[(laws.GAMMA, s, 0, stats.gamma(s)) for s in (0.3, 2.5, 900)],
    *[(laws.BETA, s, t, stats.beta(s, t)) for s, t in [(0.5, 2), (30, 4)]],
    *[(laws.STUDENT, s, 0, stats.t(s)) for s in (1, 4.5)],
    *[(laws.POISSON, s, 0, stats.poisson(s)) for s in (0.02, 3, 10, 39, 41, 3e5)],
    *[(laws.BINOMIAL, s, t, stats.binom(s, t)) for s, t in [(1, 0.3), (12, 0.9), (760, 0.01), (400, 0.5), (9e4, 0.97)]],
    *[(laws.NEGATIVE_BINOMIAL, s, t, stats.nbinom(s, t)) for s, t in [(2.5, 0.4), (0.3, 1e-3), (1, 1e-5), (80, 0.2)]],
]
every_law = pytest.mark.parametrize(("law", "s", "t", "exact"), [(a, float(s), float(t), d) for a, s, t, d in CASES])
GRID = np.linspace(-5, 5, 201) + 0.003


def plain(law, values):
    return np.floor(np.add(values, 0.5)) if law >= laws.POISSON else np.array(values)


@every_law
def test_quantiles(law, s, t, exact):
    draws = [laws.quantile(law, z, s, t) for z in GRID]
    np.testing.assert_allclose(plain(law, draws), exact.ppf(stats.norm.cdf(GRID)), rtol=1e-7)
    if law >= laws.POISSON:
        counts = plain(law, draws)
        np.testing.assert_allclose([laws._log_mass(law, k, s, t) for k in counts], exact.logpmf(counts), atol=1e-7)


@every_law
def test_fresh_draws(law, s, t, exact):
    draws = np.array([laws.fresh(law, s, t, 5, i) for i in range(20_000)])
    k = plain(law, draws)
    ranks = exact.cdf(k - 1) + exact.pmf(k) * (draws - k + 0.5) if law >= laws.POISSON else exact.cdf(draws)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-5


@numba.njit
def many_fresh(law, s, n):
    draws = np.empty(n)
    for i in range(n):
        draws[i] = laws.fresh(law, s, 0.0, 7, i)
    return draws


@pytest.mark.parametrize(
    ("law", "s", "exact", "edges"),
    [
        (laws.GAUSSIAN, 0.0, stats.norm(), np.linspace(-4.4, 4.4, 177)),
        (laws.POISSON, 10.0, stats.poisson(10), np.arange(28) + 0.5),
        (laws.POISSON, 500.0, stats.poisson(500), np.arange(410, 600) + 0.5),
    ],
)
def test_rejection_methods_in_fine_detail_and_in_the_tails(law, s, exact, edges):
    edges = np.r_[-np.inf, edges, np.inf]
    counts = np.histogram(many_fresh(law, s, 10_000_000), edges)[0]
    assert stats.chisquare(counts, 10_000_000 * np.diff(exact.cdf(edges))).pvalue > 1e-5


@pytest.mark.parametrize(
    ("law", "s", "t", "only"),
    [(laws.POISSON, 0, 0, 0), (laws.BINOMIAL, 0, 0.4, 0), (laws.BINOMIAL, 7, 1, 7), (laws.NEGATIVE_BINOMIAL, 2, 1, 0)],
)
def test_a_count_with_one_possible_value(law, s, t, only):
    for z in (-6.0, 0.0, 6.0):
        e = laws.quantile(law, z, float(s), float(t))
        assert round(e) == only and laws._log_mass(law, float(only), float(s), float(t)) == 0
