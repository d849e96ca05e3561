"""The machine's functions are NumPy's and SciPy's to a few units in the last place, and exactly so at their edges."""

import itertools
import math

import numpy as np
import pytest
from scipy import special

from reabc_nb.graph import _operations as ops
from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._filtering import run
from reabc_nb.graph._graph import Graph, apply

RNG = np.random.default_rng(0)
N = 5000
POSITIVE = np.concatenate([np.exp(RNG.uniform(-744, 709, N)), RNG.uniform(0, 14, 2 * N), 1 + RNG.normal(0, 1e-6, N)])
REAL = np.concatenate([RNG.uniform(-750, 712, N), RNG.normal(0, 2, N), RNG.normal(0, 1e-6, N), RNG.normal(0, 12, N)])
SIZES = [0.0, 5e-324, 1e-310, 2.3e-308, 1e-17, 0.5, 1.0, 2.0, 3.0, 10.0, 709.7, 710.0, 745.1, 746.0, 1e300, 1.7e308]
EDGES = [np.nan, np.inf, -np.inf, *SIZES, *(-x for x in SIZES)]


def on_machine(op, *columns):
    graph = Graph()
    node = graph.node(op, tuple(graph.input(k) for k in range(len(columns))), None, float, False)
    return run(assemble([], [node]), np.column_stack(columns))[:, 1]


def assert_within(ulps, found, expected, least=0.0):
    """Units in the last place are those of the expected number, or of `least` if that is larger."""
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    unit = np.spacing(np.maximum(np.abs(expected), least))[finite]
    assert np.all(np.abs(found[finite] - expected[finite]) <= ulps * unit)


def ndtr(x):
    """SciPy's own loses digits in the lower tail, by rounding the exponent."""
    size = np.minimum(np.abs(x), 50)
    short = np.round(size * 2**20) / 2**20
    tail = (
        special.erfcx(size / math.sqrt(2)) / 2 * np.exp(-(size - short) * (size + short) / 2) * np.exp(-(short**2) / 2)
    )
    return np.where(x < 0, tail, 1 - tail)


@np.vectorize
def lgamma(x):
    """SciPy's own overflows at subnormal numbers, and is negative at minus infinity."""
    return math.lgamma(x) if 0 < abs(x) < 1e-300 or x == -np.inf else special.gammaln(x)


def log_ndtr(x):
    return np.where(x < 0, special.log_ndtr(x), np.log1p(-ndtr(-x)))


# Each function, with its arguments, the error allowed, and the size under which the reference keeps no more digits.
FUNCTIONS = {
    "EXP": (np.exp, [REAL], 2, 0),
    "EXPM1": (np.expm1, [REAL], 3, 0),
    "TANH": (np.tanh, [REAL], 4, 0),
    "SIN": (np.sin, [REAL * 1e3], 3, 0),
    "COS": (np.cos, [REAL], 3, 0),
    "LOG": (np.log, [POSITIVE], 2, 0),
    "LOG1P": (np.log1p, [np.append(POSITIVE, RNG.uniform(-1, 1, N) ** 5)], 2, 0),
    "XLOGY": (special.xlogy, [RNG.permutation(REAL), POSITIVE], 3, 0),
    "POWER": (np.float_power, [POSITIVE, RNG.permutation(REAL)], 3, 0),
    "LOGADDEXP": (np.logaddexp, [REAL, RNG.permutation(REAL)], 3, 0.5),
    "LGAMMA": (lgamma, [POSITIVE], 6, 0.5),
    "DIGAMMA": (special.psi, [POSITIVE], 8, 0),
    "NDTR": (ndtr, [REAL], 12, 0),
    "LOG_NDTR": (log_ndtr, [REAL], 12, 0),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_accurate(name):
    real, arguments, ulps, least = FUNCTIONS[name]
    with np.errstate(all="ignore"):
        assert_within(ulps, on_machine(getattr(ops, name), *arguments), real(*arguments), least)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_right_at_its_edges(name):
    real, arguments, ulps, _ = FUNCTIONS[name]
    columns = np.array(list(itertools.product(EDGES, repeat=len(arguments)))).T
    found = on_machine(getattr(ops, name), *columns)
    with np.errstate(all="ignore"):
        expected = real(*columns)
        assert_within(ulps, found, expected)
    if name in ("EXPM1", "TANH", "SIN", "LOG1P", "POWER"):
        assert np.array_equal(np.signbit(found[expected == 0]), np.signbit(expected[expected == 0]))


@pytest.mark.parametrize("op", range(ops.EXP, ops.INPUT))
def test_a_function_hands_on_a_failure_and_makes_none(op):
    n = {ops.LOG_BETAINC: 3}.get(
        op, 1 + (op in (ops.POWER, ops.XLOGY, ops.LOGADDEXP, ops.LOG_RISING) or op > ops.NDTRI_EXP)
    )
    table = np.array(list(itertools.product([ops.FAILED, 0.25, -2.5, 40.0], repeat=n)))
    failed = [ops.is_failed(x) for x in on_machine(op, *table.T)]
    assert failed == np.isnan(table).any(axis=1).tolist()


def test_lgamma_keeps_its_digits_at_its_roots():
    offset = (2 + RNG.normal(0, 1e-7, 100)) - 2
    for root in (1, 2):
        series = offset * (
            special.psi(root) + offset * (special.zeta(2, root) / 2 - offset * special.zeta(3, root) / 3)
        )
        assert_within(8, on_machine(ops.LGAMMA, root + offset), series)


def test_differences_of_gamma_functions_do_not_cancel():
    a = np.append(RNG.uniform(0, 20, N), np.exp(RNG.uniform(-40, 45, N)))
    for k in (1, 3, 40):
        product = np.log(a[:, None] + np.arange(k)).sum(axis=1)
        assert_within(8, on_machine(ops.LOG_RISING, a, np.full(len(a), k)), product, 16)
    small = a[a < 30]
    step = on_machine(ops.STIRLING, small) - on_machine(ops.STIRLING, small + 1)
    assert_within(8, step, (small + 0.5) * np.log1p(1 / small) - 1, 16)


def test_an_exact_power_is_exact():
    a, b = np.array([(a, b) for a in range(-12, 13) for b in range(15)], float).T
    assert np.array_equal(on_machine(ops.POWER, a, b), [int(x) ** int(k) for x, k in zip(a, b)])
    roots = np.arange(1.0, 200)
    assert np.array_equal(on_machine(ops.POWER, roots**4, np.full(len(roots), 0.25)), roots)
    assert np.array_equal(on_machine(ops.POWER, POSITIVE, np.ones(len(POSITIVE))), POSITIVE)


def test_a_lane_does_not_depend_on_its_neighbours():
    x = RNG.permutation(np.append(REAL[::200], EDGES))
    for op in (ops.EXP, ops.LGAMMA, ops.DIGAMMA, ops.LOG_NDTR):
        np.testing.assert_array_equal(on_machine(op, x), [on_machine(op, x[[i]])[0] for i in range(len(x))])


@pytest.mark.parametrize("seed", range(20))
def test_assembled_arithmetic_has_numpys_bits(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(11, 3))
    graph = Graph()
    pairs = [(graph.input(k), table[:, k]) for k in range(3)]
    meanings = {ops.ADD: np.add, ops.SUBTRACT: np.subtract, ops.MULTIPLY: np.multiply, ops.DIVIDE: np.divide}
    for op in rng.choice(list(meanings), 200, p=[0.4, 0.1, 0.4, 0.1]).tolist():
        number = float(rng.choice([2.0, -0.5, rng.normal()]))
        operands = [pairs[-1], (number, number) if rng.random() < 0.4 else pairs[rng.integers(len(pairs))]]
        nodes, columns = zip(*operands[:: rng.choice([1, -1])])
        with np.errstate(all="ignore"):
            pairs.append((apply(op, *nodes), meanings[op](*columns)))
    nodes, columns = zip(*pairs[::7])
    finite = np.isfinite(np.column_stack(columns))  # a product of 0 has no sign on the machine, which a quotient shows
    assert np.array_equal(run(assemble([], nodes), table)[:, 1:][finite], np.column_stack(columns)[finite])
