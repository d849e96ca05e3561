"""`infer` does not take a plateau for the posterior: finer structure further down is found, or named."""

import numpy as np
import pytest
from scipy import stats
from support import assert_true, on_grid

from reabc_nb import ABCWarning, infer

QUIET = {"seed": 1, "progress": False}


def made(simulator, theta):
    return simulator(theta, np.random.default_rng(1))


def check(simulator, low, high, y, log_likelihood):
    """The fit of one parameter with a uniform prior agrees with this likelihood. By ABC, it claims no posterior."""
    grid = low + (high - low) * (np.arange(4000) + 0.5) / 4000
    logs = np.array([log_likelihood(x) for x in grid])
    options = {"prior": {"x": stats.uniform(low, high - low)}, "observed": y, **QUIET}
    assert_true(infer(simulator, **options), *on_grid(grid, np.exp(logs - logs.max()))[:2])
    with pytest.warns(ABCWarning, match="may not be the true posterior"):
        infer(simulator, condition=False, max_simulations=500, **options)


@pytest.mark.slow
def test_a_lattice_under_a_little_noise():
    def charges(x, rng):
        return x * rng.poisson(20.0, 12) + rng.normal(0.0, 0.1, 12)

    y, k = made(charges, 1.6), np.arange(70)[:, None]
    chances = stats.poisson.pmf(k, 20)
    check(charges, 1, 2, y, lambda x: np.log(np.sum(chances * np.exp(-50 * (y - x * k) ** 2), axis=0)).sum())


@pytest.mark.slow
def test_a_small_error_of_measurement_beside_a_large_spread():
    def twice(x, rng):
        subjects = rng.normal(0, 1, 5)
        return np.concatenate((rng.normal(subjects, x), rng.normal(subjects, x)))

    y = made(twice, 0.01)
    check(twice, 0, 0.05, y, lambda x: stats.norm.logpdf(y[:5] - y[5:], 0, x * 2**0.5).sum())


@pytest.mark.slow
def test_heaped_reports():
    def heaped(x, rng):
        true = rng.normal(500, 50, 20)
        return np.where(rng.random(20) < x, 5 * np.rint(true / 5), np.rint(true))

    y = made(heaped, 0.85)
    coarse, fine = (stats.norm.cdf(y + half, 500, 50) - stats.norm.cdf(y - half, 500, 50) for half in (2.5, 0.5))
    check(heaped, 0, 1, y, lambda x: np.log(x * coarse * (y % 5 == 0) + (1 - x) * fine).sum())


@pytest.mark.slow
def test_exact_zeros_among_real_numbers():
    def zeros(x, rng):
        values = rng.normal(0, 1, 20)
        return np.where(rng.random(20) < x, 0.0, values)

    y = np.r_[0, 0, np.random.default_rng(1).normal(0, 1, 18)]
    check(zeros, 0, 0.02, y, lambda x: 2 * np.log(x) + 18 * np.log1p(-x))


@pytest.mark.slow
def test_noise_that_is_tiny_beside_its_datum_is_not_rounding():
    def clock(x, rng):
        return 1.7e9 + np.arange(10) + rng.normal(0, x, 10)

    y = made(clock, 1e-4)
    check(clock, 0, 1e-3, y, lambda x: stats.norm.logpdf(y - 1.7e9 - np.arange(10), 0, x).sum())


@pytest.mark.slow
def test_a_thin_ridge_that_is_curved_in_many_dimensions():
    def ridge(theta, rng):
        return np.array([rng.normal(np.sum(theta[:4] * theta[4:]), 0.02), rng.normal(theta[0], 5.0)])

    fit = infer(ridge, prior={"theta": stats.norm(np.zeros(8), 1)}, observed=[1.0, 0.0], **QUIET)
    assert np.sum(fit["theta"][:, :4] * fit["theta"][:, 4:], axis=1).std() == pytest.approx(0.02, rel=0.15)


@pytest.mark.slow
def test_a_datum_that_cannot_occur_is_named():
    def counts(rate, rng):
        return rng.poisson(rate, 5)

    with pytest.warns(ABCWarning, match="the output at index 2"):
        infer(counts, prior={"rate": stats.uniform(0, 10)}, observed=[3, 5, 3.5, 4, 2], max_simulations=500, **QUIET)


def test_padding_is_not_silently_taken_for_gaps(plain):
    def padded(rate, rng):
        events, n = np.full(20, np.nan), min(rng.poisson(rate), 20)
        events[:n] = rng.normal(0, 1, n)
        return events

    y = np.r_[np.zeros(8), np.full(12, np.nan)]
    with pytest.raises(ValueError, match="or pads a list"):
        infer(padded, prior={"rate": stats.uniform(0, 20)}, observed=y, max_simulations=2000, **QUIET)
