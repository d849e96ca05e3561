"""Forecasts, new cases, hidden variables and the groups for ArviZ are right, or are refused."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import slow

from reabc_nb import Model, infer, joint_smc, tools

QUIET = {"seed": 1, "progress": False}
NORMAL = {"mu": stats.norm(0, 2)}
RNG = np.random.default_rng(0)


def warmed_up(mu, rng, days, warm_up):
    level = mu + 5.0 * (np.arange(-warm_up, days) >= 5)
    seen = level[warm_up:]
    return rng.normal(seen, 1)


def test_only_what_lines_up_with_the_data_is_dated():
    months = pd.date_range("2020-01-01", periods=20, freq="MS")
    y = pd.Series(warmed_up(0.0, np.random.default_rng(1), 8, 10), months[10:18])
    fit = infer(warmed_up, prior=NORMAL, observed=y, args={"days": 8, "warm_up": 10}, **QUIET)
    with pytest.raises(ValueError, match="18 elements.*8 rows.*x="):
        tools.plot_simulated(fit, "level", n=20)
    line = tools.plot_simulated(fit, "level", n=20, x=months[:18]).lines[0]
    assert line.get_xdata()[np.argmax(np.diff(line.get_ydata())) + 1] == y.index[5]
    assert tools.plot_simulated(fit, "seen", n=20, args={"days": 10}).lines[1].get_xdata()[-1] == months[-1]
    plt.close("all")


def test_a_fan_chart_follows_the_labels_of_the_output():
    def by_site(mu, rng):
        return pd.Series(rng.normal(mu + np.arange(3), 1e-3), ["north", "south", "west"])

    y = pd.Series({"west": 3.0, "north": 1.0, "south": 2.0})
    median, dots = tools.plot_simulated(infer(by_site, prior=NORMAL, observed=y, **QUIET), n=5).lines
    for line in (median, dots):
        np.testing.assert_allclose(line.get_ydata(), y[line.get_xdata()], atol=0.01)
    plt.close("all")


def arrivals(rate, rng, days):
    counts = np.zeros(days)
    for day in range(days):
        time, count = rng.exponential(1 / rate), 0
        while time < 1:
            time, count = time + rng.exponential(1 / rate), count + 1
        counts[day] = count
    return counts


@pytest.mark.slow
def test_the_past_of_a_loop_of_random_length_is_the_data():
    fit = infer(arrivals, prior={"rate": stats.gamma(3)}, observed=[2, 4, 1, 3, 3], args={"days": 5}, **QUIET)
    runs = fit.simulate(1000, args={"days": 6}, seed=0)["output"]
    assert np.all(runs[:, :5] == [2, 4, 1, 3, 3])
    assert abs(runs[:, 5].mean() - 16 / 6) < 4 * runs[:, 5].std() / 1000**0.5


def reshaped(mu, rng, days, shift):
    return shift + rng.normal(mu, 1, 3 * days).reshape(3, days)


def shaped(mu, rng, days, shift):
    return shift + rng.normal(mu, 1, (3, days))


def nested(mu, rng, days, shift):
    return np.array([[shift + rng.normal(mu, 1) for _ in range(days)] for _ in range(3)])


PANEL = {"prior": NORMAL, "observed": RNG.normal(size=(3, 4)), "args": {"days": 4, "shift": 0.0}}


def test_a_forecast_whose_past_is_not_the_data_is_refused():
    fit = infer(reshaped, **PANEL, **QUIET)
    for args in ({"days": 6}, {"days": 3}, {"days": 6, "shift": 1.0}):
        with pytest.raises(ValueError, match="no longer the data.*final shape"):
            fit.simulate(5, args=args)
    runs = infer(shaped, **PANEL, **QUIET).simulate(5, args={"days": 6, "shift": 1.0})["output"]
    np.testing.assert_allclose(runs[:, :, :4], [PANEL["observed"] + 1] * 5)


@pytest.mark.parametrize("simulator", [reshaped, nested])
@pytest.mark.slow
def test_so_it_is_under_abc(simulator, plain):
    fit = joint_smc(Model.from_simulator(simulator, **PANEL), tolerance=5, n_theta=50, **QUIET)
    try:
        longer = fit.simulate(5, args={"days": 6}, seed=0)["output"]
    except ValueError as error:
        assert "no longer the data" in str(error)
    else:
        np.testing.assert_allclose(longer[:, :, :4], fit.simulate(5, seed=0)["output"])


def sorted_sample(mu, rng, shift):
    x = rng.normal(mu + shift, 1, 4)
    first_two = x[0] + x[1]  # noqa: F841
    return np.sort(x)


@pytest.mark.parametrize("shift", [slow(None), 1.0])
def test_a_sample_that_was_sorted_may_have_been_in_any_order(shift):
    y = np.array([-1.0, 0.2, 0.5, 3.0])
    fit = infer(sorted_sample, prior=NORMAL, observed=y, args={"shift": 0.0}, **QUIET)
    runs = fit.simulate(2400, args=shift and {"shift": shift}, keep=["x", "first_two"], seed=0)
    np.testing.assert_allclose([np.sort(runs["x"]), runs["output"]], [[y + (shift or 0)] * 2400] * 2)
    np.testing.assert_allclose(runs["first_two"], runs["x"][:, :2].sum(axis=1))
    counts = np.unique(np.argsort(runs["x"]), axis=0, return_counts=True)[1]
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 1e-4
    assert shift or fit.to_arviz().log_likelihood["observed"].shape[2:] == (4,)


X = RNG.normal(size=30)
Y = 0.5 * X + RNG.normal(size=30)


def line(mu, rng, x):
    return rng.normal(mu * x, 1)


@cache
def regression():
    return infer(line, prior=NORMAL, observed=Y, args={"x": X}, **QUIET)


def assert_normal(runs, mean, variance):
    scores = (runs - mean) / np.sqrt(variance)
    assert np.all(np.abs([scores.mean(axis=0), scores.std(axis=0) - 1]) < 4.5 / np.sqrt(len(runs)))


@pytest.mark.parametrize("shared", [None, True])
@pytest.mark.parametrize("new_x", [np.linspace(-2, 2, 30), [3.0, -1.0]])
def test_new_cases_have_noise_of_their_own(new_x, shared):
    precision, x = X @ X + 1 / 4, np.array(new_x)
    runs = regression().predict(1000, args={"x": new_x}, shared=shared, seed=0)
    assert_normal(runs["output"], X @ Y / precision * x, 1 + x**2 / precision)
    with pytest.raises(ValueError, match="fit.predict.*counterfactual=True"):
        regression().simulate(5, args={"x": new_x})


def test_the_same_cases_keep_theirs():
    runs = regression().simulate(5, args={"x": X + 1}, counterfactual=True)
    np.testing.assert_allclose(runs["output"], Y + runs["mu"][:, None])
    np.testing.assert_allclose(regression().simulate(5, args={"x": [*X, 1.0]})["output"][:, :30], [Y] * 5)


@pytest.mark.slow
def test_new_cases_under_abc(plain):
    model = Model.from_simulator(line, prior=NORMAL, observed=Y[:4], args={"x": X[:4]})
    fit = joint_smc(model, tolerance=2, n_theta=50, **QUIET)
    runs = fit.predict(500, args={"x": [10.0]}, seed=0)
    assert_normal(runs["output"][:, 0], 10 * runs["mu"], 1)
    with pytest.raises(ValueError, match="fit.predict"):
        fit.simulate(5, args={"x": X[4:8]})


def walk(mu, rng, x):
    return np.cumsum(line(mu, rng, x))


@cache
def series():
    return infer(walk, prior=NORMAL, observed=np.cumsum(Y), args={"x": X}, **QUIET)


def test_another_course_of_a_series_is_a_counterfactual():
    runs = series().simulate(5, args={"x": 2 * X})
    np.testing.assert_allclose(runs["output"], np.cumsum(Y + runs["mu"][:, None] * X, axis=1))


def grouped(mu, rng, group):
    level = rng.normal(mu, 3, 2)
    return rng.normal(level[group], 1)


@pytest.mark.slow
def test_new_cases_may_share_the_effects_of_their_groups():
    fit = infer(grouped, prior=NORMAL, observed=[3.1, 2.5, -2.0, -3.3], args={"group": [0, 0, 1, 1]}, **QUIET)
    with pytest.raises(ValueError, match="shared=True"):
        fit.predict(5, args={"group": [1]})
    same = fit.predict(1000, args={"group": [1]}, keep=["level"], shared=True, seed=0)
    assert_normal(same["level"][:, 1], (same["mu"] / 9 - 5.3) / (2 + 1 / 9), 1 / (2 + 1 / 9))
    assert_normal(same["output"][:, 0], same["level"][:, 1], 1)
    other = fit.predict(1000, args={"group": [1]}, shared=False, seed=0)
    assert_normal(other["output"][:, 0], other["mu"], 10)


def test_new_cases_may_come_next_in_a_series():
    with pytest.raises(ValueError, match="shared=True"):
        series().predict(5, args={"x": [1.0]})
    runs = series().predict(1000, args={"x": [1.0]}, shared=True, seed=0)
    assert_normal(runs["output"][:, 0], Y.sum() + runs["mu"], 1)


def test_cross_validation_leaves_out_independent_blocks():
    assert "log_likelihood" not in series().to_arviz()
    counts = np.random.default_rng(1).multinomial(9, [0.2, 0.2, 0.6], 10)
    fit = infer(
        lambda p, rng: rng.multinomial(9, [p / 2, p / 2, 1 - p], 10),
        prior={"p": stats.uniform()},
        observed=counts,
        **QUIET,
    )
    data = fit.to_arviz()
    p = float(data.posterior["p"][0, 0])
    exact = stats.multinomial.logpmf(counts, 9, [p / 2, p / 2, 1 - p])
    np.testing.assert_allclose(data.log_likelihood["observed"][0, 0], exact)


def seen_if_positive(mu, rng):
    x = rng.normal(mu, 1, 2)
    if x[0] < 0:
        return np.nan
    return x


@pytest.mark.slow
def test_predictions_are_runs_that_the_simulator_accepts(plain):
    model = Model.from_simulator(seen_if_positive, prior=NORMAL, observed=[0.3, -0.5])
    fit = infer(model, **QUIET)
    theta = fit.sample(2000, seed=0)[:, 0]
    expected = np.mean(theta + stats.norm.pdf(theta) / stats.norm.cdf(theta))
    for runs in (
        tools.posterior_predictive(model, fit, 500, seed=0),
        fit.predict(500, seed=0)["output"],
        np.asarray(fit.to_arviz().posterior_predictive["observed"][0, ::10]),
    ):
        assert np.all(runs[:, 0] > 0) and abs(runs[:, 0].mean() - expected) < 5 * runs[:, 0].std() / len(runs) ** 0.5


def redrawn(mu, rng, n):
    y = np.zeros(n)
    for i in range(n):
        x = rng.normal(mu, 1)
        while x < 0:
            x = rng.normal(mu, 1)
        y[i] = x
    return y


def claims(mu, rng, n):
    y = np.zeros(n)
    for i in range(n):
        for _ in range(1 + rng.poisson(1.0)):
            y[i] += rng.exponential(np.exp(mu))
    return y


@pytest.mark.parametrize("simulator", [redrawn, slow(claims)])
def test_the_past_of_a_loop_that_was_solved_is_the_data(simulator):
    fit = infer(simulator, prior={"mu": stats.uniform(0, 2)}, observed=[0.4, 1.7, 0.9], args={"n": 3}, **QUIET)
    for args in (None, {"n": 4}):
        runs = fit.simulate(100, args=args, seed=0)["output"]
        np.testing.assert_allclose(runs[:, :3], [[0.4, 1.7, 0.9]] * 100)
        assert np.all(runs > 0)
