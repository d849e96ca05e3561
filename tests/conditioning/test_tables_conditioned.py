"""A rule must not hide a likelihood: what goes through one is still conditioned on, with the right weight."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import likelihood_of

A = 0.7  # the parameter's value

N = stats.norm
EDGES = np.array([-np.inf, -1, 0, 1.5, np.inf])
BINS = np.diff(N.cdf(EDGES, A))  # the chance of each


def in_bins(binning):
    """A normal sample, of which `binning` gives the bins' numbers."""
    return lambda a, rng: binning(rng.normal(a, 1, 3), a), [0, 3, 1], BINS[[0, 3, 1]].prod()


def by_column(a, rng):
    means = np.array([[0.0, a], [2 * a, 5.0]])
    return rng.normal(means[:, int(a > 0.5)])


EXACT = {
    "cut": in_bins(lambda x, a: pd.cut(x, EDGES, labels=False)),
    "cut, closed on the left": in_bins(lambda x, a: pd.cut(x, EDGES, right=False, labels=False)),
    "cut, its codes": in_bins(lambda x, a: pd.cut(x, EDGES, labels=list("abcd")).codes),
    "cut, its labels": in_bins(lambda x, a: pd.cut(x, EDGES, labels=[1, 2, 3, 4]).astype(int) - 1),
    "cut, a series": in_bins(lambda x, a: pd.cut(pd.Series(x), EDGES, labels=False)),
    "cut, by parameters": in_bins(lambda x, a: pd.cut(x, [-np.inf, -1, a - A, 1.5, np.inf], labels=False)),
    "searchsorted": in_bins(lambda x, a: np.searchsorted([-1, a - A, 1.5], x)),
    "digitize": in_bins(lambda x, a: np.digitize(x, [-1, a - A, 1.5])),
    "digitize, falling": in_bins(lambda x, a: 3 - np.digitize(x, [1.5, 0, -1])),
    "select": in_bins(lambda x, a: np.select([x < -1, x < 0, x < 1.5], [0, 1, 2], 3)),
    "piecewise": in_bins(lambda x, a: np.piecewise(x, [x > -1, x > 0, x > 1.5], [1, 2, 3])),
    "heaviside": (lambda a, rng: np.heaviside(rng.normal(a), 0.5), 1, N.cdf(A)),
    "sorted downwards": (
        lambda a, rng: sorted(rng.normal(a, 1, 3), reverse=True),
        [2.0, 0.5, -1.0],
        6 * N.pdf([2.0, 0.5, -1.0], A).prod(),
    ),
    "sorted counts": (lambda a, rng: np.sort(rng.poisson(a, 2))[::-1], [3, 1], 2 * stats.poisson.pmf([3, 1], A).prod()),
    "int": (lambda a, rng: int(rng.normal(a)), 0, N.cdf(1, A) - N.cdf(-1, A)),
    "int of a floor": (lambda a, rng: int(np.floor(rng.normal(a))), 0, N.cdf(1, A) - N.cdf(0, A)),
    "round": (lambda a, rng: round(rng.normal(a)), 2, N.cdf(2.5, A) - N.cdf(1.5, A)),
    "round to tens": (lambda a, rng: np.round(rng.normal(a, 9), -1), 10, N.cdf(15, A, 9) - N.cdf(5, A, 9)),
    "math.ceil": (lambda a, rng: math.ceil(rng.exponential(a)), 2, np.exp(-1 / A) - np.exp(-2 / A)),
    "math.exp": (lambda a, rng: math.exp(rng.normal(a)), 2.0, N.pdf(np.log(2), A) / 2),
    "math.log": (lambda a, rng: math.log(rng.exponential(a)), 0.0, np.exp(-1 / A) / A),
    "math.sqrt": (lambda a, rng: math.sqrt(rng.normal(a + 9)), 3.0, 6 * N.pdf(9, A + 9)),
    "math.pow": (lambda a, rng: math.pow(rng.exponential(a), 2), 4.0, np.exp(-2 / A) / A / 4),
    "nan_to_num": (
        lambda a, rng: np.nan_to_num(np.sqrt(rng.normal(a, 1, 2))),
        [0.0, 1.0],
        N.cdf(0, A) * 2 * N.pdf(1, A),
    ),
    "a link's tail": (lambda a, rng: rng.binomial(1, N.sf(a, 2, 3)), 1, N.sf(A, 2, 3)),
    "a logistic link": (lambda a, rng: rng.random() < stats.logistic.cdf(a), 1, special.expit(A)),
    "a quantile of a draw": (lambda a, rng: N.ppf(rng.random(), a, 2), 1.0, N.pdf(1, A, 2)),
    "a system": (lambda a, rng: rng.normal(np.linalg.solve([[0, a], [2, 1]], [A, 3])), [1, 1], N.pdf(0) ** 2),
    "a column": (by_column, [0.5, 2], N.pdf([0.5, 2], [A, 5]).prod()),
}


@pytest.mark.parametrize("kind", EXACT)
def test_the_weight_is_the_likelihood(kind):
    simulator, y, likelihood = EXACT[kind]
    program = likelihood_of(simulator, y)
    assert not (program.n_hidden or program.n_loose or program.restaged)
    weight = program.log_likelihoods(np.array([[A]]), np.zeros(1, int), 1)[0, 0]
    assert weight == pytest.approx(np.log(likelihood), abs=1e-6)
