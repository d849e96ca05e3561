"""A likelihood is right at its edges: far into a tail, at huge shapes, beside NaN, and in any units."""

import math
import random

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.stats import norm
from support import likelihood_of

from reabc_nb.graph._graph import Unstageable

A = 0.7
LIMIT = np.log10(50)


def log_likelihood(program, a=A):
    assert not program.n_hidden and not program.n_loose
    return program.log_likelihoods(np.array([[a]]), np.zeros(1, int), 1)[0, 0]


def log_sum(x):
    return special.logsumexp(x)


def doublings(a, rng):
    size, turns = 1.0, 0
    if a > 0.5:
        while size < 100:
            size, turns = size * 2 * a, turns + 1
    return rng.normal(turns, 2)


def positive_part(a, rng):
    x = np.log(rng.normal(a))
    return x if x > 0 else 0.0


def redrawn(a, rng):
    x = rng.normal(a, np.sqrt(a))
    while x < 0 or x > 2:
        x = rng.normal(a, np.sqrt(a))
    return x


def redrawn_with_break(a, rng):
    tries = 0
    while True:
        x, tries = 2 * rng.standard_t(3), tries + 1
        if abs(x - a) < 1:
            break
    return x


def at_least_one(rate, rng):
    while True:
        k = rng.poisson(rate)
        if k != 0:
            return k


def redrawn_from_another_law(a, rng):
    x = rng.normal(a)
    while x < 0:
        x = rng.exponential() - 1
    return x


def enough_kept(a, rng):
    kept = []
    while len(kept) < 2:
        x = rng.normal(a)
        if x > 0:
            kept.append(x)
    return kept


def enough_counted(a, rng):
    kept, i = np.zeros(2), 0
    while i < 2:
        x = rng.normal(a)
        if x <= 0:
            continue
        kept[i] = x
        i += 1
    return kept


def marked(a, rng):
    x = rng.normal(a, 1, 3)
    x[x < 0] = np.nan
    return 2 * x


TAILS = {  # the simulator, the data and the log likelihood
    "rounded": (lambda a, rng: np.round(rng.normal(a)), 70, norm.logsf(69.5, A)),
    "rounded below": (lambda a, rng: np.round(rng.logistic(a)), -900, -900.2 + np.log(-np.expm1(-1))),
    "censored": (lambda a, rng: min(rng.normal(a), 60), 60, norm.logsf(60, A)),
    "censored time": (lambda a, rng: min(rng.exponential(a), 900), 900, -900 / A),
    "censored gamma": (lambda a, rng: min(rng.gamma(2, a), 700), 700, -1000 + np.log(1001)),
    "censored count": (lambda a, rng: min(rng.poisson(a), 300), 300, log_sum(stats.poisson.logpmf(range(300, 330), A))),
    "censored binomial": (
        lambda a, rng: max(rng.binomial(3000, a), 2),
        2,
        log_sum(stats.binom.logpmf([0, 1, 2], 3000, A)),
    ),
    "truncated": (
        lambda a, rng: stats.truncnorm.rvs(50 + a, np.inf, loc=-50 - a, random_state=rng),
        0.02,
        stats.truncnorm.logpdf(0.02, 50 + A, np.inf, -50 - A),
    ),
    "logistic": (lambda a, rng: rng.binomial(1, 1 / (1 + np.exp(-100 * a)), 2), [0, 1], -70),
    "odds": (lambda a, rng: rng.random() < np.exp(100 * a) / (1 + np.exp(100 * a)), 0, -70),
    "at most": (lambda a, rng: rng.uniform() <= special.expit(-2000 * a), 1, -1400),
    "hazard": (lambda a, rng: rng.binomial(5, 1 - np.exp(-100 * a)), 4, np.log(5) - 70),
    "small hazard": (lambda a, rng: rng.binomial(1, 1 - np.exp(-1e-30 * a)), 1, np.log(1e-30 * A)),
    "escapes": (lambda a, rng: rng.binomial(1, 1 - (1 - a) ** 200), 0, 200 * np.log(0.3)),
    "probit": (lambda a, rng: rng.binomial(1, norm.cdf(100 * a)), 0, norm.logsf(70)),
    "softmax": (lambda a, rng: rng.choice(3, p=special.softmax([100 * a, 0, 0])), 1, -70),
    "small rate": (lambda a, rng: rng.poisson(a * np.exp(-2000 * a)), 1, np.log(A) - 1400),
    "a root far out": (
        lambda a, rng: (x := rng.normal(a, 0.01)) + np.sqrt(x),
        6,
        norm.logpdf(4, A, 0.01) - np.log(1.25),
    ),
}
SHAPES = {
    "nearly Poisson": (
        lambda a, rng: rng.negative_binomial(1e17, 1 / (1 + 5e-17 * a)),
        3,
        stats.poisson.logpmf(3, 3.5),
    ),
    "the same, as a share": (
        lambda a, rng: rng.negative_binomial(1e17, 1e17 / (1e17 + a)),
        3,
        stats.poisson.logpmf(3, A),
    ),
    "many trials": (lambda a, rng: rng.binomial(10**15, 1e-15 * a), 3, stats.poisson.logpmf(3, A)),
    "nearly normal t": (lambda a, rng: rng.standard_t(1e17 * a), 1.0, norm.logpdf(1)),
    "nearly normal gamma": (lambda a, rng: rng.gamma(1e16, 1e-16 * a), A, norm.logpdf(0, 0, 1e-8 * A)),
    "nearly normal beta": (lambda a, rng: rng.beta(1e16 * a, 1e16 * (1 - a)), A, norm.logpdf(0, 0, 1e-8 * 0.21**0.5)),
    "a huge count": (lambda a, rng: rng.poisson(1e15 * a), 7e14, norm.logpdf(0, 0, 7e14**0.5)),
}
NANS = {
    "fmax": (lambda a, rng: rng.normal(np.fmax(np.sqrt(a - 1), 0.0)), 1.0, norm.logpdf(1)),
    "isnan": (lambda a, rng: rng.normal(np.where(np.isnan(np.log(a - 1)), 3, 0)), 1.0, norm.logpdf(2)),
    "fillna": (lambda a, rng: np.log(pd.Series(rng.normal(a, 1, 1))).fillna(-9).to_numpy(), [-9], norm.logcdf(0, A)),
    "of a draw": (positive_part, 0, norm.logcdf(1, A)),
    "a draw under fmax": (lambda a, rng: np.fmax(np.sqrt(rng.normal(a)), 1), 1, norm.logcdf(1, A)),
    "a mean": (lambda a, rng: np.fmax(rng.normal(np.sqrt(a - np.array([1, 0]))), 0), [0, 0], norm.logcdf(0, A**0.5)),
    "no order": (
        lambda a, rng: np.log(rng.normal(a, 1, 2)) <= 0,
        [1, 0],
        np.log((m := norm.cdf(1, A) - norm.cdf(0, A)) * (1 - m)),
    ),
    "marked": (marked, [np.nan, 2, np.nan], 2 * norm.logcdf(0, A) + norm.logpdf(1, A) - np.log(2)),
}
ATOMS = {
    "rounded to the edge": (
        lambda a, rng: rng.beta(a / 20, a / 20, 2),
        [1.0, 1 - 1e-12],
        stats.beta.logcdf(2.0**-53, A / 20, A / 20) + stats.beta.logpdf(1 - 1e-12, A / 20, A / 20),
    ),
    "a zero offset": (
        lambda a, rng: rng.normal(a, 1, 3).cumsum() + np.array([1, 0, 1]),
        [1, 1, 1],
        norm.logpdf([0, 1, -1], A).sum(),
    ),
    "a zero factor": (lambda a, rng: np.round(max(a - 0.8, 0) * rng.normal(size=2)), [0, 0], 0),
    "a rounded share": (lambda a, rng: np.round(special.expit(rng.normal(a)), 1), 1.0, norm.logsf(np.log(19), A)),
    "a censored power": (lambda a, rng: min(rng.exponential() ** a, 2), 2, -(2 ** (1 / A))),
    "a negative factor": (lambda a, rng: np.floor((a - 1) * rng.exponential()), -1, np.log1p(-np.exp(-1 / 0.3))),
    "small is not zero": (
        lambda a, rng: np.where(rng.random(2) < a, 0.0, rng.gamma(0.05, 1, 2)),
        [0, 1e-40],
        np.log(0.21) + stats.gamma.logpdf(1e-40, 0.05),
    ),
    "a limit as saved": (
        lambda a, rng: np.maximum(rng.normal(a, 1, 2), LIMIT),
        [1.699, 1.7012],
        norm.logcdf(LIMIT, A) + norm.logpdf(1.7012, A),
    ),
    "its log as saved": (
        lambda a, rng: np.log10(np.maximum(10 ** rng.normal(a, 1, 2), 50)),
        np.float32([LIMIT, 2.5]),
        norm.logcdf(LIMIT, A) + norm.logpdf(2.5, A),
    ),
    "a share as saved": (lambda a, rng: rng.binomial(7, a) / 7, 0.429, stats.binom.logpmf(3, 7, A)),
    "a scaled limit": (
        lambda a, rng: a * np.maximum(rng.normal(size=2), 0),
        [0, 0.01],
        np.log(0.5) + norm.logpdf(0.01, 0, A),
    ),
    "a tie among small counts": (lambda a, rng: 1e-12 * rng.poisson(a) < 2e-12, 1, stats.poisson.logcdf(1, A)),
    "a tie, turned round": (lambda a, rng: (a - 1) * rng.poisson(a) >= 0, 1, -A),
}
LOOPS = {
    "in a branch": (doublings, 10.0, norm.logpdf(10, 14, 2)),
    "redrawn": (redrawn, 0.4, norm.logpdf(0.4, A, A**0.5) - np.log(np.diff(norm.cdf([0, 2], A, A**0.5))[0])),
    "with a break": (
        redrawn_with_break,
        0.4,
        stats.t.logpdf(0.4, 3, 0, 2) - np.log(np.diff(stats.t.cdf([-0.3, 1.7], 3, 0, 2))[0]),
    ),
    "until enough are kept": (enough_kept, [0.4, 2.0], norm.logpdf([0.4, 2], A).sum() - 2 * norm.logsf(0, A)),
    "until enough are counted": (enough_counted, [0.4, 2.0], norm.logpdf([0.4, 2], A).sum() - 2 * norm.logsf(0, A)),
    "in a helper": (lambda a, rng: at_least_one(a, rng), 2, stats.poisson.logpmf(2, A) - np.log1p(-np.exp(-A))),
    "from another law": (redrawn_from_another_law, 0.4, np.log(norm.pdf(0.4, A) + norm.cdf(0, A) * np.exp(-0.4))),
}
FAMILIES = {
    "wald": (lambda a, rng: rng.wald(a, 2), 0.4, stats.invgauss.logpdf(0.4, A / 2, scale=2)),
    "censored skewnorm": (
        lambda a, rng: np.maximum(stats.skewnorm.rvs(a, 1, 2, size=2, random_state=rng), 0),
        [0, 1.5],
        stats.skewnorm.logcdf(0, A, 1, 2) + stats.skewnorm.logpdf(1.5, A, 1, 2),
    ),
    "von Mises": (lambda a, rng: rng.vonmises(4 * a, 2), -3.0, stats.vonmises.logpdf(-3, 2, 4 * A)),
    "zipf": (lambda a, rng: rng.zipf(1 + a), 3, stats.zipf.logpmf(3, 1 + A)),
    "a count's loc": (lambda a, rng: stats.poisson.rvs(a, 2, random_state=rng), 3, stats.poisson.logpmf(1, A)),
    "truths": (lambda a, rng: rng.choice([True, False], 2, p=[a, 1 - a]), [1, 0], np.log(0.21)),
    "many categories": (
        lambda a, rng: rng.choice(400, p=special.softmax(a * np.arange(400) / 400)),
        390,
        special.log_softmax(A * np.arange(400) / 400)[390],
    ),
    "weighted choices": (lambda a: random.choices([4, 7], [a, 1], k=2), [7, 4], np.log(A / 1.7**2)),
    "dirichlet": (
        lambda a, rng: stats.dirichlet.rvs([a, 2], random_state=rng)[0],
        [0.2, 0.8],
        stats.beta.logpdf(0.2, A, 2),
    ),
    "a scalar cov": (
        lambda a, rng: stats.multivariate_normal.rvs([0, 1], a, random_state=rng),
        [1, 1],
        norm.logpdf([1, 0], 0, A**0.5).sum(),
    ),
}
EXACT = TAILS | SHAPES | NANS | ATOMS | LOOPS | FAMILIES


@pytest.mark.parametrize("kind", EXACT)
def test_the_log_likelihood_is_exact(kind):
    simulator, y, exact = EXACT[kind]
    program = likelihood_of(simulator, y, missing="auto")
    assert not program.restaged, program.why_restaged
    assert log_likelihood(program) == pytest.approx(exact, abs=1e-6, rel=1e-9)


def test_a_marked_datum_is_skipped_if_the_user_says_so():
    program = likelihood_of(marked, [np.nan, 2, np.nan])
    assert log_likelihood(program) == pytest.approx(norm.logpdf(1, A) - np.log(2))


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e9), (1e-12, 1e-4)])
def test_the_likelihood_does_not_depend_on_units_or_origin(unit, origin):
    def readings(a, rng, unit=unit, origin=origin):
        x = rng.normal(a, 1, 1000)
        censored = np.clip(origin + unit * x, origin, origin + 2 * unit)
        return np.concatenate(
            [censored, origin + unit * np.round(rng.normal(a, 1, 3), 1), origin + unit * rng.poisson(a, 2) / 3]
        )

    plain = readings(A, np.random.default_rng(0), 1, 0)
    found = [log_likelihood(likelihood_of(readings, origin + unit * plain), a) for a in (0.2, A)]
    x, rounded, counts = np.split(plain, [1000, 1003])
    for a, ours in zip((0.2, A), found):
        exact = np.where(
            x == 0, norm.logcdf(0, a), np.where(x == 2, norm.logsf(2, a), norm.logpdf(x, a) - np.log(unit))
        )
        rest = np.log(norm.cdf(rounded + 0.05, a) - norm.cdf(rounded - 0.05, a)).sum()
        assert ours == pytest.approx(exact.sum() + rest + stats.poisson.logpmf(np.rint(3 * counts), a).sum(), abs=1e-3)


def reports(a, rng):
    cases = rng.poisson(20 * a)
    return rng.normal(0.5 * cases, np.sqrt(0.3 * cases))


def claims_by_loop(a, rng):
    total = 0.0
    for _ in range(rng.poisson(3)):
        total += rng.exponential(a)
    return total


def in_a_tail(rng):
    x = rng.normal()
    while abs(x) < 1:
        x = rng.normal()
    return x


def rare_jump(a, rng):
    return rng.normal(a + 9 * (rng.random() < 1e-6), 1, 3)


K = np.arange(1, 80)
COMPOUND = stats.poisson.pmf(K, 3) @ stats.gamma.pdf(2, K, scale=A)
GAPS = np.subtract.outer(np.arange(6), np.arange(6)) ** 2 / 1e4
HIDDEN = {  # the simulator, the data and the likelihood
    "a scale from counts": (reports, 7.5, stats.poisson.pmf(K, 14) @ norm.pdf(7.5, K / 2, np.sqrt(0.3 * K))),
    "the same, at its atom": (lambda a, rng: reports(a / 10, rng), 0.0, np.exp(-1.4)),
    "the same, rounded": (
        lambda a, rng: np.round(reports(a, rng)),
        7,
        stats.poisson.pmf(K, 14) @ np.diff(norm.cdf([[6.5], [7.5]], K / 2, np.sqrt(0.3 * K)), axis=0)[0],
    ),
    "a count with noise at times": (
        lambda a, rng: rng.poisson(a) + (rng.random() < 0.3) * rng.normal(),
        1.5,
        0.3 * stats.poisson.pmf(K - 1, A) @ norm.pdf(1.5, K - 1),
    ),
    "contaminated": (
        lambda a, rng: rng.normal(0, a, 2) + (rng.random(2) < 0.001) * rng.normal(0, 20, 2),
        [0.5, 15],
        np.prod(0.999 * norm.pdf([0.5, 15], 0, A) + 0.001 * norm.pdf([0.5, 15], 0, np.hypot(A, 20))),
    ),
    "a singular covariance": (
        lambda a, rng: rng.normal(rng.multivariate_normal(np.zeros(6), np.exp(-a * GAPS))),
        np.ones(6),
        stats.multivariate_normal.pdf(np.ones(6), cov=np.exp(-A * GAPS) + np.eye(6)),
    ),
    "an array of random length": (lambda a, rng: rng.exponential(a, rng.poisson(3)).sum(), 2.0, COMPOUND),
    "a comprehension": (lambda a, rng: sum(rng.exponential(a) for _ in range(rng.poisson(3))), 2.0, COMPOUND),
    "a loop that adds": (claims_by_loop, 2.0, COMPOUND),
    "no claims": (lambda a, rng: [claims_by_loop(a, rng), claims_by_loop(a, rng)], [0, 2.0], np.exp(-3) * COMPOUND),
    "a hidden family": (
        lambda a, rng: rng.normal(rng.triangular(0, a, 2)),
        1.0,
        integrate.quad(lambda x: stats.triang.pdf(x, A / 2, scale=2) * norm.pdf(1, x), 0, 2, points=[A])[0],
    ),
    "a huge step": (
        lambda a, rng: rng.normal(0.01 * rng.standard_t(3), a),
        9.0,
        integrate.quad(lambda x: stats.t.pdf(x, 3, scale=0.01) * norm.pdf(9, x, A), 2, 16, epsabs=0)[0],
    ),
    "a step in the scale": (
        lambda a, rng: np.exp(rng.laplace(0, a)) * rng.normal(),
        3.0,
        integrate.quad(lambda x: stats.laplace.pdf(x, 0, A) * norm.pdf(3, 0, np.exp(x)), -3, 20, points=[0])[0],
    ),
    "a rare time": (
        lambda a, rng: rng.normal(a + 5 * (np.arange(6) > rng.exponential(1e5))),
        [1, 1, 1, 6, 6, 6],
        -np.diff(np.exp(-np.arange(6) / 1e5), append=0)
        @ norm.pdf([1, 1, 1, 6, 6, 6], A + 5 * np.tri(6, k=-1).T).prod(1),
    ),
    "a rare extreme": (
        lambda a, rng: rng.normal(9 * (rng.normal(a) > 6), 1, 2),
        [9, 10],
        norm.sf(6, A) * norm.pdf([9, 10], 9).prod(),
    ),
    "a rare excess": (
        lambda a, rng: rng.normal(25 * max(rng.normal() - 4.5, 0), a, 2),
        [5, 5],
        integrate.quad(lambda z: norm.pdf(z) * norm.pdf(5, 25 * (z - 4.5), A) ** 2, 4.5, 5, epsabs=0)[0],
    ),
    "two tests of a square": (
        lambda a, rng: rng.normal(rng.normal() ** 2 < np.array([1, 2]), 0.1),
        [0, 0],
        2 * norm.sf(2**0.5) * norm.pdf(0, 0, 0.1) ** 2,
    ),
    "redrawn into two tails": (
        lambda a, rng: [in_a_tail(rng), in_a_tail(rng)],
        [1.5, -1.5],
        (norm.pdf(1.5) / (2 * norm.sf(1))) ** 2,
    ),
    "a rare jump among heavy steps": (
        lambda a, rng: rng.normal(1e-4 * rng.laplace() + 9 * (rng.random() < 1e-5), 1, 2),
        [9, 9],
        1e-5 * norm.pdf(0) ** 2 * (1 - 2e-8),  # less the variance of the step
    ),
    "a rare jump": (rare_jump, [9, 10, 11], 1e-6 * norm.pdf([9, 10, 11], A + 9).prod()),
    "a rare count": (
        lambda a, rng: rng.normal(a + 9 * rng.poisson(1e-7), 1, 2),
        [9, 10],
        1e-7 * norm.pdf([9, 10], A + 9).prod(),
    ),
}


@pytest.mark.parametrize("kind", HIDDEN)
@pytest.mark.usefixtures("summed_or_not")
def test_the_estimate_is_unbiased_and_precise(kind):
    simulator, y, likelihood = HIDDEN[kind]
    program = likelihood_of(simulator, y, missing="auto")
    ratios = np.exp(program.log_likelihoods(np.full((300, 1), A), np.arange(300), 256)[:, 0]) / likelihood
    assert not program.restaged and not program.n_loose and stats.sem(ratios) < 0.03
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) + 1e-9


@pytest.mark.parametrize(
    "happens",
    [
        lambda rng: rng.random() < 1e-6,
        lambda rng: rng.exponential(1e6) < 1,
        lambda rng: rng.normal() > norm.isf(1e-6),
        lambda rng: rng.poisson(1e-6),
    ],
)
def test_a_rare_event_in_a_loop_of_random_length_is_found(happens):
    def claims(a, rng):
        total = 0.0
        for k in range(rng.poisson(5)):
            if k > 0 and happens(rng):
                total += 9.0
        return rng.normal(a + total, 1, 2)

    likelihood = (4 + np.exp(-5)) * 1e-6 * norm.pdf([9, 10], A + 9).prod()
    program = likelihood_of(claims, [9, 10])
    ratios = np.exp(program.log_likelihoods(np.full((300, 1), A), np.arange(300), 1024)[:, 0]) / likelihood
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.3


def toss(rng):
    return rng.random() < 0.1


ZERO_FACTORS = {  # each with a datum, and its likelihood where the simulator returns a number
    "a coin": (lambda a, rng: rng.normal(toss(rng) * np.sqrt(a)), 1.0, 0.9 * norm.pdf(1) + 0.1 * norm.pdf(1, A**0.5)),
    "a covariate": (lambda a, rng: rng.normal(np.zeros(2) @ np.log([a, 2 * a])), 1.0, norm.pdf(1)),
    "a quotient": (lambda a, rng: rng.normal(0 / np.sqrt(a)), 1.0, norm.pdf(1)),
    "an invalid scale": (lambda a, rng: toss(rng) * rng.normal(0, a), 0.0, 0.9),
    "a random NaN": (lambda a, rng: toss(rng) * np.sqrt(rng.normal(1, a)), 0.0, 0.9 * norm.sf(0, 1, A)),
    "beside another": (
        lambda a, rng: toss(rng) * rng.poisson(a) + toss(rng) * rng.normal(0, a),
        0.3,
        0.1 * (0.9 * norm.pdf(0.3, 0, A) + 0.1 * stats.poisson.pmf(range(9), A) @ norm.pdf(0.3, range(9), A)),
    ),
}


@pytest.mark.parametrize("kind", ZERO_FACTORS)
def test_a_factor_of_zero_does_not_mend_a_nan(kind):
    simulator, y, likelihood = ZERO_FACTORS[kind]
    found = likelihood_of(simulator, y).log_likelihoods(np.array([[A], [-A]]), np.arange(2), 4096)[:, 0]
    assert found[0] == pytest.approx(np.log(likelihood), abs=0.01 if kind == "beside another" else 1e-9)
    assert not found[1] > -np.inf


SLOPES = np.array([1.0, 0.0, 0.5, -1.0, 0.2, 0.9, -0.4, 0.7])


def by_a_loop(u, chances):
    total = 0.0
    for k, chance in enumerate(chances[:-1]):
        total += chance
        if u < total:
            return k
    return len(chances) - 1


@pytest.mark.parametrize("softmax", [special.softmax, lambda x: np.exp(x - x.max()) / np.exp(x - x.max()).sum()])
@pytest.mark.parametrize(
    "pick",
    [
        lambda u, chances: np.sum(u > np.cumsum(chances)),
        lambda u, chances: len(chances) - sum(int(u <= total) for total in np.cumsum(chances)),
        lambda u, chances: np.searchsorted(np.cumsum(chances), u),
        lambda u, chances: np.argmax(u < np.cumsum(chances)),
        by_a_loop,
    ],
)
def test_an_outlying_category_of_a_cumulative_softmax(pick, softmax):
    y = [0, 1, 3, 7]
    program = likelihood_of(lambda a, rng: [pick(rng.random(), softmax(a * SLOPES)) for _ in y], y)
    for a in (A, 60.0, -900.0):
        assert log_likelihood(program, a) == pytest.approx(special.log_softmax(a * SLOPES)[y].sum())


@pytest.mark.parametrize("passes", [np.greater, np.less_equal])
def test_a_count_of_thresholds_that_may_be_in_any_order(passes):
    program = likelihood_of(lambda a, rng: np.sum(passes(rng.normal(), np.array([a, 0.5, -1.0, 1.0]))), 2)
    for a, ends in [(A, [0.5, A]), (0.2, [0.2, 0.5]), (-3.0, [-1, 0.5])]:
        assert log_likelihood(program, a) == pytest.approx(np.log(np.diff(norm.cdf(ends))[0]))


def test_an_error_of_ours_in_a_rare_branch_is_not_taken_for_a_miss():
    def level(a, rng):
        mean = a
        if a > 3:
            mean = math.gamma(a)
        return rng.normal(mean)

    assert log_likelihood(likelihood_of(level, 5.0), 4.0) == pytest.approx(norm.logpdf(5, 6))


def test_a_loop_that_is_too_long_is_a_miss_only_in_a_sliver_of_the_prior():
    program = likelihood_of(doublings, 10.0)
    found = program.log_likelihoods(np.array([[0.5 + 1e-12], [A]]), np.zeros(2, int), 1)[:, 0]
    assert np.isnan(found[0]) and found[1] == pytest.approx(norm.logpdf(10, 14, 2))


def test_a_loop_that_is_too_long_in_a_rare_region_is_refused():
    def stepping(a, rng):
        steps, k = 3e6 if a > 2 else 10.0, 0.0
        while k < steps:
            k += 1.0
        return rng.normal(a * k / steps)

    with pytest.raises(Unstageable, match="seems not to end"):
        likelihood_of(stepping, 2.5).log_likelihoods(np.array([[A], [A], [2.5]]), np.zeros(3, int), 1)


def test_a_failure_is_not_mended_by_a_comparison():
    program = likelihood_of(lambda a, rng: np.fmax(rng.normal(0, a), 0), 0.0)
    assert np.isnan(log_likelihood(program, -1.0))


@pytest.mark.parametrize("broken", ["graph", "density"])
def test_a_wall_that_the_simulator_does_not_have_is_found(broken, monkeypatch):
    from reabc_nb.conditioning import _solving
    from reabc_nb.graph._scalars import FUNCTIONS, select

    particles = [(np.array([a]), None) for a in np.linspace(1.9, 1.999, 24)]
    likelihood_of(lambda a, rng: rng.normal(np.sqrt(2 - a), 1, 3), [0, 0, 0], prior={"a": norm(0, 0.3)}).audit(
        particles, 1.0
    )
    if broken == "graph":
        monkeypatch.setitem(FUNCTIONS, "tanh", lambda x, tanh=FUNCTIONS["tanh"]: select(x < 2, tanh(x), np.nan))
    else:

        def walled(law, x, shapes, log_density=_solving.log_density):
            return select(x.graph.input(0) < 2, log_density(law, x, shapes), -np.inf)

        monkeypatch.setattr(_solving, "log_density", walled)
    with pytest.raises(Unstageable, match="its graph"):
        likelihood_of(lambda a, rng: rng.normal(np.tanh(a), 1, 3), [1, 1, 1], prior={"a": norm(0, 0.3)}).audit(
            particles, 1.0
        )
