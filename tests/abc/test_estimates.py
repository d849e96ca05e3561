"""The method itself, on arrays: features, learnt summaries, the adjustment, its check, and the evidence."""

import numpy as np
import pytest
from scipy import special, stats

from reabc_nb.abc._adjustment import CORE, adjust, covers, neighbours
from reabc_nb.abc._estimates import (
    Simulations,
    by_learning,
    by_outputs,
    evidence,
    exchangeable,
    outlying,
)
from reabc_nb.abc._features import padded, pooled_features
from reabc_nb.abc._steering import next_proposal
from reabc_nb.results._sample import moments


def never(share):
    return False


def in_rounds(simulate, d, sizes, estimate_from, seed=0):
    """Simulations under a standard normal prior, and the last estimate."""
    rng, estimate, simulations = np.random.default_rng(seed), None, None
    x, features, proposals = np.zeros((0, d)), None, []
    for done, n in enumerate(sizes, 1):
        if estimate:
            proposals = [*proposals, next_proposal(estimate, simulations.x, rng.normal(size=(2000, d)), rng)]
        new = proposals[-1].sample(rng, n) if estimate else rng.normal(size=(n, d))
        x, features = np.vstack([x, new]), np.vstack([features, simulate(new, rng)]) if estimate else simulate(new, rng)
        order = rng.permutation(len(x))
        simulations = Simulations(
            x[order], features[order], order, sizes[:done], proposals, lambda x: stats.norm.logpdf(x).sum(1)
        )
        estimate = estimate_from(simulations, rng)
    return simulations, estimate


def plainly(simulations, rng):
    return by_outputs(simulations, simulations.features.shape[1], rng)


def test_the_posterior_and_the_evidence_are_within_their_errors():
    y, variance, z = np.array([0.8, 2.1, 1.2]), 1 / 4, []
    exact = stats.multivariate_normal(cov=1 + np.eye(3)).logpdf(y)
    for seed in range(24):
        simulations, estimate = in_rounds(
            lambda x, rng: rng.normal(x, 1, (len(x), 3)) - y, 1, [1000] * 3, plainly, seed
        )
        [mean], [sd] = moments(estimate.x, estimate.weights)
        [ess] = estimate.ess(estimate.x)
        found = evidence(simulations, estimate, np.zeros(3, bool), np.random.default_rng(seed))
        errors = mean - variance * y.sum(), np.log(sd / variance**0.5), found.log_density - exact
        z.append(np.array(errors) / [sd / ess**0.5, (2 * ess) ** -0.5, found.error])
    assert np.all(np.sum(np.square(z), axis=0) < stats.chi2.isf(1e-4, 24))


@pytest.mark.parametrize("k", [1, 4])
def test_the_evidence_of_counts_is_their_probability(k):
    y = np.array([3, 5, 2, 4])[:k]
    simulations, estimate = in_rounds(
        lambda x, rng: rng.poisson(np.exp(x.clip(-9, 9)), (len(x), k)) - y, 1, [5000] * 3, plainly
    )
    found = evidence(simulations, estimate, np.ones(k, bool), np.random.default_rng(0))
    exact = stats.norm.expect(lambda x: stats.poisson.pmf(y, np.exp(x)).prod(), lb=-8, ub=8)
    assert abs(found.log_density - np.log(exact)) < 4 * found.error and found.dimension == 0


def test_two_thin_crescents_keep_their_shape():
    def moons(x, rng):
        angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(x)), rng.normal(0.1, 0.01, len(x))
        return np.column_stack([radius * np.cos(angle) + 0.55 - np.abs(x[:, 0]), radius * np.sin(angle) + x[:, 1]])

    _, estimate = in_rounds(moons, 2, [1250] * 8, plainly)
    radius = np.hypot(np.abs(estimate.x[:, 0]) - 0.55, estimate.x[:, 1])
    for inside, exact in [(np.abs(radius - 0.1) < 0.01, 2 * stats.norm.cdf(1) - 1), (estimate.x[:, 0] > 0, 0.5)]:
        assert abs(estimate.weights @ inside - exact) < 5 * np.sqrt(exact * (1 - exact) / estimate.size())


def test_a_spike_on_a_hill_keeps_both():
    def spike(x, rng):
        return rng.normal(x, rng.choice([0.1, 0.01], (len(x), 1)))

    _, estimate = in_rounds(spike, 2, [4000] * 8, plainly)
    exact = np.mean(stats.rayleigh.cdf(0.03, scale=[0.1, 0.01]))
    assert abs(estimate.weights @ (np.hypot(*estimate.x.T) < 0.03) - exact) < 5 * 0.5 / np.sqrt(estimate.size())


def test_an_output_that_ranges_over_powers_of_ten_is_adjusted_on_its_own_scale():
    y = np.array([0.02, 0.05, 0.011])
    _, estimate = in_rounds(
        lambda x, rng: rng.exponential(np.exp(5 * x.clip(-9, 9)), (len(x), 3)) - y, 1, [750] * 4, plainly
    )
    grid = np.linspace(-2, 1, 3000)[:, None]
    masses = special.softmax(stats.expon.logpdf(y, scale=np.exp(5 * grid)).sum(axis=1) + stats.norm.logpdf(grid[:, 0]))
    (mean, sd), (true_mean, true_sd) = moments(estimate.x, estimate.weights), moments(grid, masses)
    error = estimate.ess(estimate.x) ** -0.5
    assert error < 0.2 and abs(mean - true_mean) < 4 * error * true_sd and abs(np.log(sd / true_sd)) < 4 * error


def test_the_modes_of_a_wave_have_their_shares_within_the_stated_error():
    times, y = np.array([1, 2.3, 3.1]), np.array([-0.92, -0.04, -0.22])

    def wave(x):
        return np.sin(12 * special.ndtr(x) * times)

    _, estimate = in_rounds(lambda x, rng: rng.normal(wave(x), 0.2) - y, 1, [2000] * 6, plainly)
    grid = special.ndtri(np.linspace(0, 1, 10_001)[1:-1, None])
    masses = special.softmax(stats.norm.logpdf(y, wave(grid), 0.2).sum(axis=1))
    exact = masses @ (grid[:, 0] < -0.25)
    error = np.sqrt(exact * (1 - exact) / estimate.ess(estimate.x)[0])
    assert abs(estimate.weights @ (estimate.x[:, 0] < -0.25) - exact) < 4 * error < 0.25


def test_a_peak_in_the_proposal_leaves_no_hole_in_the_posterior():
    rng = np.random.default_rng(0)
    x = rng.normal(0, rng.choice([1, 0.03], (20_000, 1)))
    gaps = rng.normal(x, 0.1)

    def log_ratio(x):
        return -np.log(stats.norm.pdf(x, 0, [1, 0.03]).sum(axis=1))

    draws = neighbours(np.abs(gaps[:, 0]), gaps, x, rng, log_ratio).draws
    assert abs(moments(draws.x, draws.weights)[1] / 0.1 - 1) < 4 * np.sqrt(np.sum(draws.weights**2) / 2)


def test_a_straight_line_never_raises_an_alarm_and_its_error_is_honest():
    rng, z = np.random.default_rng(0), []
    for _ in range(30):
        gaps = rng.uniform(-1, 1, (700, 2))
        draws = adjust(gaps, rng.normal(gaps[:, :1]), rng)
        variance = draws.noise + np.sum(draws.weights**2)
        assert variance < 1 / 140  # which is what a fit needs
        z.append(draws.weights @ draws.x / np.sqrt(variance))
    assert np.sum(np.square(z)) < stats.chi2.isf(1e-4, len(z))


def test_the_check_of_coverage_sees_a_posterior_that_is_wider_at_the_data():
    rng = np.random.default_rng(0)
    gaps = np.sort(rng.uniform(0, 1, 400))[:, None] * rng.choice([-1, 1], (400, 1))
    assert covers(adjust(gaps, rng.normal(gaps, 1), rng))
    x = rng.normal(gaps, np.where(np.abs(gaps) < 0.1, 3, 1))
    near = neighbours(np.abs(gaps[:, 0]), gaps, x, rng)
    assert not near.covered and near.draws.x.std() > 3 * (1 - 4 / np.sqrt(2 * 25))


def test_a_mode_that_is_common_nearby_but_absent_at_the_data_gets_no_weight():
    rng = np.random.default_rng(0)
    gaps = rng.uniform(-1, 1, (1000, 1))
    draws = adjust(gaps, rng.normal(np.where(gaps > 0.3, 5, 0), 0.1), rng)
    assert np.average(draws.x[:, 0] > 2, weights=draws.weights) < 0.02  # a straight line would leave it 0.35


def test_a_spread_that_changes_is_taken_at_the_data():
    rng = np.random.default_rng(0)
    gaps = rng.uniform(-0.5, 1.5, (2000, 1))
    draws = adjust(gaps, rng.normal(gaps, np.exp(gaps / 2)), rng)
    assert abs(moments(draws.x, draws.weights / draws.weights.sum())[1] - 1) < 5 / np.sqrt(2000)  # it is 1.4 over all


def test_a_bend_counts_as_an_error():
    rng = np.random.default_rng(0)
    gaps = rng.uniform(-1, 1, (2000, 2))
    draws = adjust(gaps, rng.normal(0.5 * np.sum(gaps**2, axis=1, keepdims=True), 1), rng)
    assert abs(np.average(draws.x[:, 0], weights=draws.weights)) < 3 * np.sqrt(draws.noise)


@pytest.mark.parametrize(
    ("outputs", "expected"),
    [
        (lambda x, e: x + e, True),
        (lambda x, e: np.round(np.exp(x + e + e.mean(axis=1, keepdims=True))), True),
        (lambda x, e: e + 0.3 * x * [0, 0, 0, 1], False),
        (lambda x, e: x + e * [1, 1, 1, 1.5], False),
        (lambda x, e: x + e + 0.5 * np.roll(e, 1, axis=1), False),
        (lambda x, e: e + np.sin(20 * x) * [1, -1, 0, 0], False),
        (lambda x, e: e[:, :2] * np.exp(0.3 * x * [1, -1]), False),
        (lambda x, e: 3 * np.sin(x) + e[:, :2] * np.exp(0.5 * x * [1, -1]), False),
        (
            lambda x, e: np.sign(x) * ((np.argmax(e[:, :3], axis=1)[:, None] + [0, 1, 2]) % 3 - 1) + 0.1 * e[:, 3:],
            False,
        ),
        (lambda x, e: np.maximum(x + e, 0.3), True),
    ],
    ids=[
        "repeats",
        "dependent counts",
        "a trend",
        "one is noisier",
        "neighbours",
        "no trend",
        "either is noisier",
        "either is noisier, about a curve",
        "rotated",
        "censored",
    ],
)
def test_exchangeable_outputs_are_told_from_others(outputs, expected):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 1))
    data, *values = outputs(x, rng.normal(size=(2000, 4)))
    assert exchangeable((values - data).astype(np.float32), data, x[1:]) == expected


def test_the_adjustment_does_not_extrapolate():
    rng = np.random.default_rng(0)
    gaps = rng.uniform(5, 6, (200, 1))
    draws = adjust(gaps, rng.normal(gaps, 0.01), rng)
    assert not draws.among and draws.x.min() > 4.9 and outlying(gaps, np.zeros(1)) == 0


def test_summaries_cannot_be_learnt_from_noise():
    def noise(x, rng):
        return rng.normal(size=(len(x), 150))

    _, estimate = in_rounds(noise, 2, [250] * 2, lambda simulations, rng: by_learning(simulations, 10**6, rng, never))
    n = estimate.size() if estimate.covered else estimate.size() / CORE  # the draws that set the width
    assert np.all(np.abs(moments(estimate.x, estimate.weights)[1] - 1) < 4 / np.sqrt(2 * n))


def test_learnt_summaries_keep_two_modes_whose_mean_says_nothing():
    def spread(x, rng):
        values = np.vstack([np.linspace(-2.6, 2.6, 60), np.abs(x) * rng.uniform(-(3**0.5), 3**0.5, (len(x), 60))])
        values[0] = np.random.default_rng(1).permutation(values[0])
        return pooled_features([values], [(60,)])

    _, estimate = in_rounds(spread, 1, [1000] * 2, lambda simulations, rng: by_learning(simulations, 10**6, rng, never))
    assert abs(estimate.weights @ (estimate.x[:, 0] > 0) - 0.5) < 5 * 0.5 / np.sqrt(estimate.size())
    assert estimate.weights @ (np.abs(np.abs(estimate.x[:, 0]) - 1.5) < 0.4) > 0.8  # the prior has 0.21 there


@pytest.mark.parametrize("shape", [(-1,), (-1, 2), (3, -1), (-1, 12), (30,), (3,), (20, 3), (12, 15), (4, 10, 3), ()])
def test_features_depend_on_no_other_simulation_and_are_zero_for_the_data(shape):
    rng = np.random.default_rng(0)
    data, *others = (rng.normal(size=[n if size < 0 else size for size in shape]) for n in (9, 0, 1, 5, 40))
    together = pooled_features([padded([data, *others, data], shape)], [shape])
    assert np.isfinite(together).all() and not together[-1].any()
    alone = pooled_features([padded([data, others[2]], shape)], [shape])
    np.testing.assert_allclose(together[2], alone[0], atol=1e-4)


def test_features_of_two_lists_depend_on_no_other_simulation():
    rng = np.random.default_rng(0)
    first, second = ([rng.normal(size=n) for n in lengths] for lengths in ([9, 20, 30], [9, 12, 40]))
    alone, together = (pooled_features([padded(x[:n], (-1,)) for x in (first, second)], [(-1,)] * 2) for n in (2, 3))
    np.testing.assert_allclose(together[0], alone[0], atol=1e-4)


# Each case is the outputs at a scale `s`, the data, and the log likelihood of each datum.
UNEVEN = {
    "at an edge": (lambda s, rng: rng.exponential(s * [1, 1]), [0.003, 1.5], lambda y, s: stats.expon.logpdf(y, 0, s)),
    "at a pole": (
        lambda s, rng: rng.beta(s * [1, 1], 0.6),
        [0.999, 0.6],
        lambda y, s: stats.beta.logpdf(y, s, 0.6),
    ),
    "far up a pole": (
        lambda s, rng: rng.gamma(s * [0.08, 2]),
        [1e-6, 1.5],
        lambda y, s: stats.gamma.logpdf(y, s * [0.08, 2]),
    ),
    "in tens": (
        lambda s, rng: 10 * rng.poisson(s * [3000, 3000]),
        [30_000, 30_500],
        lambda y, s: stats.poisson.logpmf(y // 10, 3000 * s),
    ),
    "at a common edge": (
        lambda s, rng: rng.exponential(s * [1, 1]).cumsum(axis=1),
        [1.0, 1.003],
        lambda y, s: stats.expon.logpdf(np.diff(y, prepend=0), 0, s),
    ),
}


@pytest.mark.parametrize("case", UNEVEN)
def test_the_evidence_is_within_its_error_where_the_density_is_not_flat(case):
    outputs, y, log_likelihood = UNEVEN[case]
    y = np.array(y)
    simulations, estimate = in_rounds(lambda x, rng: outputs(np.exp(x / 4), rng) - y, 1, [10_000] * 2, plainly)
    found = evidence(simulations, estimate, np.full(2, case == "in tens"), np.random.default_rng(0))
    scales = np.exp(stats.norm.ppf(np.linspace(0, 1, 20_001)[1:-1, None]) / 4)
    exact = np.log(np.exp(log_likelihood(y, scales).sum(axis=1)).mean())
    assert abs(found.log_density - exact) < 3 * found.error
    assert found.error < (1.2 if case == "at a common edge" else 0.5)


def test_weights_that_the_cap_cuts_count_as_an_error():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 1))
    even, cut = (adjust(rng.normal(size=x.shape), x, rng, lambda x, k=k: k * x[:, 0]) for k in (0.1, 2.5))
    assert even.noise < 0.01 < cut.noise
