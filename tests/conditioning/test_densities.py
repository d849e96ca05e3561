"""The likelihood that is found for a generated simulator is that of the data which the simulator really makes.

Each simulator returns many independent copies of one reading. They are generated from seeds, with NaN that is mended,
factors that vanish, rare branches, outliers, censoring, rounding and odd units. GENERATED multiplies the slow ones.
"""

import os
import random
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats
from support import from_text, likelihood_of, slow

from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._filtering import run
from reabc_nb.graph._graph import Unstageable

N = 150  # readings at each of two values of the parameter
LEVELS = [
    "a",
    "np.fmax(np.sqrt(a), 0.0)",
    "np.where(np.log(a) > 0, np.log(a), -1.0)",
    "3.0 if a > 2.5 else np.tanh(a)",
    "max(a, 0.0)",
    "np.sin(2 * a)",
]
FIXED_SUPPORT = [
    "rng.normal(m, 1, N)",
    "rng.normal(0.3, np.exp(m / 3), N)",
    "rng.laplace(m, 0.7, N)",
    "rng.logistic(m, 0.5, N)",
    "rng.gumbel(m, 1, N)",
    "m + rng.standard_t(2, N)",
    "rng.gamma(0.2 + m * m, 1, N)",
    "rng.beta(1 + m * m, 2, N)",
    "rng.exponential(np.exp(m / 3), N)",
    "rng.weibull(1 + m * m / 9, N)",
    "rng.lognormal(m / 3, 0.5, N)",
    "rng.wald(1 + m * m, 2, N)",
    "stats.truncnorm.rvs(-m, np.inf, m, size=N, random_state=rng)",
    "rng.poisson(np.exp(m / 3), N)",
    "rng.binomial(4, 1 / (1 + np.exp(-m)), N)",
    "rng.binomial(9, 1 - np.exp(-np.exp(m / 3)), N)",
    "rng.negative_binomial(1e3 ** (1 + m * m / 9), 1 / (1 + (1 + m * m) / 1e3 ** (1 + m * m / 9)), N)",
    "rng.geometric(1 / (2 + m * m), N)",
    "np.where(rng.random(N) < 0.02, rng.normal(0, 300, N), rng.normal(m, 1, N))",
]
MOVING_SUPPORT = ["rng.uniform(m, m + 2, N)", "m + rng.exponential(1, N)", "np.round(max(m, 0.0) * rng.normal(size=N))"]
STEPS = [
    "np.maximum(x, 0.5)",
    "np.clip(x, -0.5, 2)",
    "np.round(x, 1)",
    "np.floor(1.5 * x)",
    "x.astype(int)",
    "np.abs(x - 0.3)",
    "1 - 2 * x",
    "x * x",
    "np.arcsinh(x)",
    "np.fmax(np.sqrt(x - 0.2), 0.4)",
    "np.where(np.log(x) > 0, x, 0.0)",
    "np.where(np.isnan(np.log(x - 0.2)), -1.0, x)",
    "x >= 1",
    "x * (rng.random(N) < 0.8)",
    "np.where(rng.random(N) < 1 / (2 + m * m), 0.0, x)",
]
TEXT = """from scipy import stats
def simulator(a, rng, N={n}):
    m = {level}
    x = {draw}
    x = 1.0 * ({first})
    x = 1.0 * ({second})
    return {unit} * (x + {origin})
"""


def generated(seed):
    """A simulator's text, two values of its parameter, and whether its support is fixed."""
    pick = random.Random(seed)
    draw = pick.choice(FIXED_SUPPORT + MOVING_SUPPORT)
    text = TEXT.format(
        n=2 * N,
        level=pick.choice(LEVELS),
        draw=draw,
        first=pick.choice(STEPS),
        second=pick.choice([*STEPS, *["x"] * len(STEPS)]),
        unit=pick.choice([1, 1, 1e-12, 1e12]),
        origin=pick.choice([0, 0, 0, 7.3]),
    )
    a = pick.gauss(0, pick.choice([1, 1, 4]))
    return text, np.array([a, a + pick.choice([-1, 1]) * pick.uniform(0.3, 1.5)]), draw in FIXED_SUPPORT


def assert_zero(values, what):
    """The last term is for an outcome too rare to be in the sample, of which the standard error knows nothing."""
    assert abs(values.mean()) <= 5 * stats.sem(values) + 4 * max(np.abs(values).max(), 1) / len(values), what


def log_terms(program, a):
    """Each reading's log likelihood, averaged over any hidden draws."""
    n = 512 if program.n_hidden else 1
    code = assemble([], [program.found.terms[j] for j in range(2 * N)], assemble([0.0]))
    terms = run(code, np.full((n, 1), a), np.random.default_rng(0).integers(2**62, size=(n, 2)))[:, 1:]
    return np.logaddexp.reduce(np.where(np.isnan(terms), -np.inf, terms)) - np.log(n)


def holds(seed, folder):
    """Check one simulator. Returns whether it had a likelihood to check."""
    text, thetas, fixed_support = generated(seed)
    simulator, rng = from_text(text, folder / f"density{seed}.py"), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        data = np.concatenate([simulator(a, rng, N) for a in thetas])
    try:
        program = likelihood_of(simulator, data, prior={"a": stats.norm()}, missing="auto")
    except Unstageable as refusal:
        assert type(refusal) is Unstageable, f"{refusal!r}\n{text}"
        return False
    assert not program.restaged, f"{program.why_restaged}\n{text}"
    if program.n_loose:
        return False
    step = 1e-5
    first, second, before, after = (log_terms(program, a) for a in (*thetas, thetas[0] - step, thetas[0] + step))
    own, other = np.append(first[:N], second[N:]), np.append(second[:N], first[N:])
    assert program.n_hidden or np.isfinite(own).all(), (
        f"no likelihood for {data[~np.isfinite(own)][0]} at {thetas}\n{text}"
    )
    # A ratio's mean is 1, but may have no variance. This is the same identity, weighted so that it is bounded.
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(np.exp(other - np.logaddexp(own, other)))
    assert_zero(shares[:N] - shares[N:], f"the ratios at {thetas}\n{text}")
    if fixed_support and not program.n_hidden:
        assert_zero((after - before)[:N] / (2 * step), f"the score at {thetas[0]}\n{text}")
    return True


LONG = range(100, 100 + int(100 * float(os.environ.get("GENERATED", 1))))


@pytest.mark.parametrize("seeds", [range(8), slow(LONG)], ids=["quick", "long"])
def test_the_likelihood_is_that_of_the_simulators_data(seeds, tmp_path):
    assert np.mean([holds(seed, tmp_path) for seed in seeds]) > 0.5


def test_the_check_fails_on_a_wrong_density(tmp_path, monkeypatch):
    from reabc_nb.conditioning import _solving

    right = _solving.log_mass_between
    monkeypatch.setattr(_solving, "log_mass_between", lambda *arguments: 2 * right(*arguments))
    with pytest.raises(AssertionError, match="the (ratios|score) at"):
        [holds(seed, tmp_path) for seed in range(16)]


@pytest.mark.parametrize("seeds", [range(8), slow(LONG)], ids=["quick", "long"])
def test_plates_give_the_likelihood_that_single_nodes_do(seeds, tmp_path, monkeypatch):
    def log_likelihoods(seed, large):
        """None if that is not exact, and otherwise with whether it has plates."""
        monkeypatch.setattr("reabc_nb.staging._shaped.LARGE", large)
        text, thetas, _ = generated(seed)
        simulator = from_text(text.replace(f"N={2 * N}", "N=40"), tmp_path / f"plates{seed}.py")
        with np.errstate(all="ignore"), suppress(Unstageable):
            data = simulator(thetas[0], np.random.default_rng(seed))
            found = likelihood_of(simulator, data, prior={"a": stats.norm()}, missing="auto")
            if not (found.n_hidden or found.n_loose):
                return np.fmax(found.rough_log_likelihoods(thetas[:, None]), -np.inf), bool(found.code.plan)

    with_plates = []
    for seed in seeds:
        if single := log_likelihoods(seed, 1000):
            heights, has_plates = log_likelihoods(seed, 10)
            np.testing.assert_allclose(heights, single[0], 1e-7, err_msg=generated(seed)[0])
            with_plates.append(has_plates)
    assert np.mean(with_plates) > 0.5
