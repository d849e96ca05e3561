"""The machine's draws have their exact laws, and each is a function of its own key and shapes."""

import numpy as np
import pytest
from scipy import special, stats
from support import slow

from reabc_nb.graph import _operations as ops
from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._filtering import run
from reabc_nb.graph._graph import Draw, Graph
from reabc_nb.numerics import _laws as laws

LEVEL = 1e-5  # of each test


def draws(law, s, t, keys):
    graph = Graph()
    code = assemble([], [graph.draw(Draw(law, 7), graph.input(0), graph.input(1))])
    code.steps["stratified"] = False
    return run(code, np.column_stack(np.broadcast_arrays(s, t, keys)[:2]).astype(float), keys[:, None])[:, 1]


def keys_for(n):
    return np.random.default_rng(n).integers(2**62, size=n)


def huge(mean, variance):
    """A count whose skewness is under a millionth."""
    return stats.norm(mean, np.sqrt(variance))


CASES = [
    (laws.GAUSSIAN, 0, 0, stats.norm()),
    (laws.FLAT, 0, 0, stats.uniform()),
    (laws.OPAQUE, 0, 0, stats.uniform()),
    (laws.EXPONENTIAL, 0, 0, stats.expon()),
    (laws.LOG_EXPONENTIAL, 0, 0, stats.gumbel_l()),
    (laws.LAPLACE, 0, 0, stats.laplace()),
    (laws.LOGISTIC, 0, 0, stats.logistic()),
    *[(laws.GAMMA, a, 0, stats.gamma(a)) for a in (1e-3, 0.35, 1, 2.5, 1e4)],
    (laws.GAMMA, 1e16, 0, huge(1e16, 1e16)),
    *[(laws.BETA, a, b, stats.beta(a, b)) for a, b in [(0.02, 0.7), (2, 3), (1e6, 5)]],
    *[(laws.STUDENT, df, 0, stats.t(df)) for df in (0.2, 3, 1e12)],
    *[(laws.POISSON, mean, 0, stats.poisson(mean)) for mean in (1e-3, 3, 29.99, 30, 100, 1e5)],
    (laws.POISSON, 1e18, 0, huge(1e18, 1e18)),
    *[(laws.BINOMIAL, n, p, stats.binom(n, p)) for n, p in [(1, 0.3), (5, 0.5), (59, 0.5), (60, 0.5), (200, 0.8)]],
    *[(laws.BINOMIAL, n, p, stats.binom(n, p)) for n, p in [(30, 0.999), (6e7, 1e-7), (6e7, 1e-6), (1e6, 0.3)]],
    (laws.BINOMIAL, 8e18, 5e-18, stats.poisson(40)),
    (laws.BINOMIAL, 1e17, 0.6, huge(6e16, 2.4e16)),
    *[(laws.NEGATIVE_BINOMIAL, k, p, stats.nbinom(k, p)) for k, p in [(0.05, 0.01), (15, 0.3), (1e9, 1 - 1e-7)]],
]


@pytest.mark.parametrize("n", [50_000, slow(3_000_000)])
@pytest.mark.parametrize(
    ("law", "s", "t", "exact"), CASES, ids=[f"{laws.LAW_NAMES[x[0]]}-{x[1]}-{x[2]}" for x in CASES]
)
def test_a_draw_has_its_law(law, s, t, exact, n):
    x = draws(law, s, t, keys_for(n))
    assert not np.isnan(x).any() and (law < laws.POISSON or np.all(x % 1 == 0))
    widest = -special.ndtri(20 / n)
    edges = np.unique(exact.ppf(special.ndtr(np.linspace(-widest, widest, 40))))
    edges = edges[(edges != 1) & (np.abs(edges) > 1e-300)] if law in (laws.GAMMA, laws.BETA) else edges
    expected = n * np.diff([0, *exact.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, x), minlength=len(expected))
    some = expected > 5
    assert counts[~some].sum() <= stats.poisson.isf(LEVEL, expected[~some].sum() + 1e-9)
    assert np.sum((counts - expected)[some] ** 2 / expected[some]) < stats.chi2.isf(LEVEL, some.sum())


@pytest.mark.parametrize("law", range(laws.N_LAWS))
def test_a_draw_depends_on_its_own_lane_alone(law):
    rng = np.random.default_rng(law)
    keys = keys_for(300)
    s = np.round(np.exp(rng.uniform(-1, 8, 300)))
    t = rng.uniform(-0.1, 1, 300)
    order = rng.permutation(300)[:201]
    np.testing.assert_array_equal(draws(law, s, t, keys)[order], draws(law, s[order], t[order], keys[order]))


@pytest.mark.parametrize("law", range(laws.GAMMA, laws.N_LAWS))
def test_a_draw_fails_just_where_numpy_refuses_it(law):
    shapes = [np.nan, ops.FAILED, -np.inf, -1.0, 0.0, 1e-200, 0.5, 1.0, 3.0, 1e18, 1e19, 1e305, np.inf]
    s, t = (x.ravel() for x in np.meshgrid(shapes, shapes))
    x = draws(law, s, t, keys_for(len(s)))
    valid = np.array([laws.valid(law, *pair) for pair in zip(s, t)])
    assert [ops.is_failed(one) for one in x] == (~valid).tolist() and not np.isnan(x[valid]).any()


def test_a_certain_draw_is_certain():
    keys = keys_for(100)
    for law, s, t, value in [
        (laws.GAMMA, 0, 0, 0),
        (laws.POISSON, 0, 0, 0),
        (laws.BINOMIAL, 0, 0.5, 0),
        (laws.BINOMIAL, 1e9, 0, 0),
        (laws.BINOMIAL, 1e9, 1, 1e9),
        (laws.NEGATIVE_BINOMIAL, 3, 1, 0),
    ]:
        assert np.all(draws(law, s, t, keys) == value)
