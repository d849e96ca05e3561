"""One-step-ahead checks, fitted bands and terms for cross-validation, against what is known exactly."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.stats import norm
from support import likelihood_of

from reabc_nb import ABCWarning, Fit, Model, infer, tools
from reabc_nb.compiler._watching import WATCH
from reabc_nb.core._status import simulating
from reabc_nb.replay import _paths
from reabc_nb.replay._ahead import ahead_at
from reabc_nb.replay._pointwise import pointwise

QUIET = {"seed": 1, "progress": False}
PRIOR = {"a": stats.uniform(0.1, 0.8)}
A = 0.7


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def walks(a, rng, days=12, n=1):
    level = np.cumsum(rng.normal(0, a, (days, n)), axis=0)
    return rng.normal(level, 0.5)


Y = walks(A, np.random.default_rng(0))
Y[4] = np.nan


def kalman(a, y):
    """The mean and the spread of each reading, given those before it."""
    mean, variance, found = 0.0, 0.0, []
    for reading in y:
        variance += a**2
        found.append((mean, np.sqrt(variance + 0.25)))
        if reading == reading:
            gain = variance / (variance + 0.25)
            mean += gain * (reading - mean)
            variance *= 1 - gain
    return norm(*np.array(found).T)


def assert_forecasts(likelihood, exact, summed):
    """`exact` has the chance of a smaller datum, that of a larger one, and the density, of each datum."""
    with np.errstate(divide="ignore"):
        ahead = ahead_at(likelihood, np.full((1 if summed else 40, 1), A), 500, np.random.default_rng(0))
    assert np.isinf(ahead.sizes).all() == summed
    found = np.exp([ahead.under, ahead.over, ahead.terms])
    error = 0 if summed else stats.sem(found, axis=1)
    assert np.all(np.abs(found.mean(axis=1) - np.array(exact)[:, ahead.positions]) <= 4.5 * error + 1e-12)


def test_the_forecasts_of_a_walk_are_the_kalman_filters(summed_or_not):
    y = Y[:, 0]
    forecast = kalman(A, y)
    exact = np.array([forecast.cdf(y), forecast.sf(y), forecast.pdf(y)])[:, ~np.isnan(y)]
    assert_forecasts(likelihood_of(walks, Y), exact, summed_or_not)


@pytest.mark.parametrize("in_logs", [False, True])
def test_forecasts_are_exact_where_a_parameter_scales_the_noise(in_logs):
    def scaled(a, rng):
        level = np.cumsum(a * rng.normal(size=4))
        noise = a / A * 0.5 * rng.normal(size=4)
        return np.exp(level) * np.exp(noise) if in_logs else level + noise

    y = Y[:4, 0]
    forecast = kalman(A, y)
    exact = [forecast.cdf(y), forecast.sf(y), forecast.pdf(y) * np.exp(-y if in_logs else 0)]
    assert_forecasts(likelihood_of(scaled, np.exp(y) if in_logs else y), exact, summed=True)


def test_the_forecasts_of_a_mixture_are_exact():
    means = np.array([-1.0, 0.0, 2.0])

    def mixture(a, rng):
        return rng.normal(means[rng.choice(3, 2, p=[a, 0.9 - a, 0.1])])

    y = np.array([[0.3], [1.5]])
    exact = np.array([norm.cdf(y, means), norm.sf(y, means), norm.pdf(y, means)]) @ [A, 0.9 - A, 0.1]
    assert_forecasts(likelihood_of(mixture, y[:, 0]), exact, summed=True)


def test_the_forecasts_of_a_chain_of_counts_are_the_forward_algorithms(summed_or_not):
    def chain(a, rng):
        state, counts = 0, []
        for _ in range(8):
            state = state if rng.random() < a else 1 - state
            counts.append(rng.poisson(1 + 3 * state))
        return counts[::-1]  # which must still be taken in the order of time

    y = [0, 1, 5, 3, 0, 2, 6, 1]
    belief, exact = np.array([1.0, 0.0]), []
    for count in y:
        belief = belief @ [[A, 1 - A], [1 - A, A]]
        law = stats.poisson([1, 4])
        exact.append([belief @ law.cdf(count - 1), belief @ law.sf(count), belief @ law.pmf(count)])
        belief = belief * law.pmf(count) / exact[-1][2]
    assert_forecasts(likelihood_of(chain, y[::-1]), np.array(exact[::-1]).T, summed_or_not)


@cache
def fitted():
    return infer(walks, prior=PRIOR, observed=Y, **QUIET)


def test_the_terms_add_up_to_the_likelihood_and_are_shaped_like_the_data(tmp_path):
    model = Model.from_simulator(walks, prior=PRIOR, observed=Y, missing="skip")
    fitted().save(tmp_path / "fit")
    checks = tools.one_step_ahead(Fit.load(tmp_path / "fit"), 20, model=model)
    terms = checks.terms["observed"]
    assert terms.shape == (20, 12, 1) and np.isnan(terms[:, 4]).all()
    np.testing.assert_allclose(np.nansum(terms, axis=(1, 2)), model.log_likelihood(checks.theta))
    chances = np.mean([kalman(a, Y[:, 0]).cdf(Y[:, 0]) for a in checks.theta[:, 0]], axis=0)
    np.testing.assert_allclose(checks.residuals["observed"][:, 0], special.ndtri(chances))
    assert checks.plot().shape == (1, 2) and "observed  11" in checks.summary()


def test_the_residuals_of_counts_are_standard_normal_only_if_the_model_is_right():
    def clustered(a, rng):
        return rng.binomial(1, 0.1 + 0.8 * rng.binomial(1, a, (120, 1)), (120, 4))

    y = clustered(0.5, np.random.default_rng(0))
    right, wrong = (
        tools.one_step_ahead(infer(simulator, prior=PRIOR, observed=y, **QUIET), 20).residuals["observed"]
        for simulator in (clustered, lambda a, rng: rng.binomial(1, a, (120, 4)))
    )
    assert stats.kstest(right.ravel(), "norm").pvalue > 1e-3
    correlations = [np.mean(x[:, 1:] * x[:, :-1]) * np.sqrt(360) for x in (right, wrong)]  # in standard errors
    assert abs(correlations[0]) < 4 < correlations[1]


def test_a_datum_that_no_particle_comes_near_is_named():
    def rates(a, rng):
        return rng.poisson(a * rng.poisson(3.0), 2)

    fit = infer(rates, prior=PRIOR, observed=[2, 9], **QUIET)
    with pytest.warns(ABCWarning, match="Few particles came near"):
        tools.one_step_ahead(fit, 4, particles=2)


def test_replicates_are_new_readings_of_the_fitted_states(summed_or_not):
    fit = fitted() if summed_or_not else infer(walks, prior=PRIOR, observed=Y, **QUIET)
    runs = fit.simulate(1000, keep=["level"], args={"days": 13}, replicate=True, seed=0)
    scores = (runs["output"] - runs["level"]) / 0.5
    assert np.abs([scores.mean(axis=0), scores.std(axis=0) - 1]).max() < 4.5 / np.sqrt(1000)
    np.testing.assert_allclose(runs["level"], fit.simulate(1000, keep=["level"], args={"days": 13}, seed=0)["level"])


def test_the_band_behind_the_data_has_a_width():
    band = tools.plot_simulated(fitted(), n=100).collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 2, 1]) > 1


def test_each_unit_of_a_panel_has_its_axes():
    table = pd.DataFrame(walks(A, np.random.default_rng(1), 4, 5), 2000 + np.arange(4), list("abcd$"))
    fit = infer(walks, prior=PRIOR, observed=table, args={"days": 4, "n": 5}, **QUIET)
    for name in ("output", "level"):
        axes = tools.plot_simulated(fit, name, args={"days": 6}, n=20)
        assert [ax.get_title() for ax in axes] == [*"abcd", r"\$"] and axes[0].lines[1].get_xdata()[-1] == 2005
        assert np.array_equal([ax.lines[-1].get_ydata() for ax in axes], table.T)
    assert len(tools.plot_simulated(fit, units=[1, 3], n=20)) == 2
    with pytest.raises(ValueError, match="from 0 to 4"):
        tools.plot_simulated(fit, units=[5], n=20)


def test_paths_are_counted_and_each_filter_is_run_once(unsummed, monkeypatch):
    code = likelihood_of(walks, Y).code
    seen = []
    retrace = _paths.path_streams
    monkeypatch.setattr(_paths, "path_streams", lambda *args: seen.append(WATCH.get().task) or retrace(*args))
    inputs, keys = np.full((40, 1), A), np.arange(40) % 10
    assert np.array_equal(simulating(lambda: _paths.retraced(code, inputs, keys, 8)), retrace(code, inputs, keys, 8))
    assert seen == ["drawing paths, 0 of 10", "drawing paths, 8 of 10"]


def groups(a, rng, n, size=3):
    return rng.normal(rng.normal(0, a, (n, 1)), 1, (n, size))


def test_summed_groups_are_left_out_whole():
    y = groups(A, np.random.default_rng(0), 12)
    data = infer(groups, prior=PRIOR, observed=y, args={"n": 12}, **QUIET).to_arviz()
    a = float(data.posterior["a"][0, 0])
    exact = stats.multivariate_normal(cov=a**2 + np.eye(3)).logpdf(y)
    np.testing.assert_allclose(data.log_likelihood["observed"][0, 0], exact)
    assert "One of 12 blocks" in data.log_likelihood.attrs["left_out"]


def assert_left_out(terms, y, a=A):
    """Importance sampling with the terms gives each datum's density, given the others of its group."""
    others = y.sum(axis=1, keepdims=True) - y
    precision = a**-2 + y.shape[1] - 1
    exact = norm.pdf(y, others / precision, np.sqrt(1 + 1 / precision)).ravel()
    weights = np.exp(-terms)
    assert np.all(np.abs(weights.mean(axis=0) - 1 / exact) < 4.5 * stats.sem(weights))


def test_a_datum_is_left_out_of_few_groups(summed_or_not):
    y = groups(A, np.random.default_rng(0), 2, 6)
    likelihood = likelihood_of(groups, y, args={"n": 2, "size": 6})
    kept = {"theta": np.full((2000, 1), A), "widths": np.zeros(0)}
    rng = np.random.default_rng(0)
    kept = kept if summed_or_not else _paths.with_new_keys(likelihood, kept, rng)
    found = pointwise(likelihood, kept, np.arange(2000), rng)
    assert_left_out(found.terms, y)
    assert "One of the 12 data" in found.left_out and "hidden effects" in found.left_out


@pytest.mark.parametrize("size", [6, 600], ids=["single nodes", "plates"])
def test_a_datum_is_left_out_given_the_scores_of_hamiltonian_moves(size, unsummed):
    y = groups(A, np.random.default_rng(0), 2, size)
    likelihood = likelihood_of(groups, y, args={"n": 2, "size": size})
    draws = [x for x in likelihood.run.stage.graph.nodes if "rng.normal(0, a" in str(getattr(x.info, "location", ""))]
    addresses = np.array(list(dict.fromkeys(x.info.address for x in draws)))
    scores = np.random.default_rng(1).normal(size=(5, 2))
    kept = {"theta": np.full((5, 1), A), "widths": np.zeros(0), "addresses": addresses, "scores": scores}
    found = pointwise(likelihood, kept, np.arange(5), np.random.default_rng(0))
    np.testing.assert_allclose(found.terms, norm.logpdf(y, A * scores[:, :, None]).reshape(5, -1))


def test_the_terms_find_a_rare_jump():
    def jumping(a, rng):
        x, y = 0.0, []
        for _ in range(4):
            x = x + rng.normal(0, 3) * (rng.random() < 1e-5)
            y.append(x + a * rng.standard_t(3))
        return y

    y = np.array([0.1, 4.1, 3.8, 4.2])
    grid, spacing = np.linspace(-12, 12, 4001, retstep=True)
    at_zero, elsewhere = stats.t.pdf(y, 3, 0, 0.2), stats.t.pdf(y[:, None], 3, grid, 0.2)
    after_a_jump = [spacing * norm.pdf(grid, 0, 3) @ elsewhere[t:].prod(axis=0) for t in range(4)]
    exact = np.log(at_zero.prod() + 1e-5 * sum(at_zero[:t].prod() * after_a_jump[t] for t in range(4)))
    ahead = ahead_at(likelihood_of(jumping, y), np.full((8, 1), 0.2), 4000, np.random.default_rng(0))
    assert abs(ahead.terms.sum(axis=1).mean() - exact) < 0.5


def test_a_sorted_sample_is_not_forecast_in_its_order():
    fit = infer(lambda a, rng: np.sort(rng.normal(a, 1, 3)), prior=PRIOR, observed=[0.1, 0.5, 1.2], **QUIET)
    with pytest.raises(ValueError, match="they were sorted"):
        tools.one_step_ahead(fit)
