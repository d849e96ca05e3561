"""The keyed streams are normal, into the tails, and independent of one another."""

import numpy as np
import pytest
from scipy import stats

from reabc_nb.numerics._random import derive, normal_cdf, normal_quantile, normals, root_key, uniform

RARE = 1e-4


def assert_independent(a, b):
    cells = [np.searchsorted(stats.norm.ppf(np.arange(1, 8) / 8), x.ravel()) for x in (a, b)]
    assert stats.chisquare(np.bincount(8 * cells[0] + cells[1], minlength=64)).pvalue > RARE
    for power in (1, 2):
        assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4.5 / np.sqrt(a.size)


def test_normals_have_the_right_body_and_tails():
    edges = np.r_[-np.inf, np.linspace(-5, 5, 101), np.inf]
    counts = sum(np.histogram(normals(derive(root_key(0), i), 1000, 2000), edges)[0] for i in range(20))
    assert stats.chisquare(counts, counts.sum() * np.diff(stats.norm.cdf(edges))).pvalue > RARE
    assert counts[0] > 0 and counts[-1] > 0


@pytest.mark.parametrize("lag", [1, 2, 7, 16, 32])  # 16 and 32 pair the numbers made from the same words
def test_a_stream_is_independent_of_its_past(lag):
    draws = np.array([normals(derive(1, i), 1, 64)[0] for i in range(20_000)])
    for start in range(0, 64 - lag, 13):
        assert_independent(draws[:, start], draws[:, start + lag])


@pytest.mark.parametrize(
    "paths",
    [[(0, 1), (1, 1)], [(0, 1), (0, 2)], [(0, 1, 2), (0, 2, 1)], [(0, 1), (0, 1, 0)], [(0, "move"), (0, "fit")]],
)
def test_neighbouring_streams_are_independent(paths):
    assert_independent(*(normals(derive(root_key(seed), *labels), 500, 1000) for seed, *labels in paths))


def test_the_check_sees_dependence():
    a, b = normals(1, 500, 1000), normals(2, 500, 1000)
    with pytest.raises(AssertionError):
        assert_independent(a, b + 0.02 * a)


def test_keys_are_distinct_and_their_first_numbers_uniform():
    keys = [derive(root_key(3), level, particle) for level in range(200) for particle in range(200)]
    assert len(set(keys)) == len(keys)
    assert stats.kstest([uniform(key, 0) for key in keys], "uniform").pvalue > RARE


def test_the_normal_cdf_and_quantile_stay_inside_their_ranges():
    assert 0 < normal_cdf(-np.inf) < normal_cdf(np.inf) < 1
    assert -np.inf < normal_quantile(0.0) < -8 and 8 < normal_quantile(1.0) < np.inf
