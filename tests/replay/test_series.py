"""The filter, the hidden states and the forecasts, against the Kalman filter and the forward algorithm."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_true, likelihood_of, on_grid

from reabc_nb import ABCWarning, Fit, Model, infer, joint_smc, smc2, tools
from reabc_nb.graph._filtering import log_estimates

pytestmark = pytest.mark.usefixtures("unsummed")
QUIET = {"seed": 1, "progress": False}
T, PRIOR = 20, {"step": stats.uniform(0.2, 2), "noise": 1.0}


def river(step, noise, rng, years, dam):
    level = np.cumsum(rng.normal(0, step, years)) - dam * (np.arange(years) >= 10)
    return {"flow": level + rng.normal(0, noise, years), "level": level}


def by_a_while_loop(step, noise, rng, years, dam):
    state, flow = [0.0], []
    while len(flow) < years:
        for _ in range(4):  # small steps between the readings
            state[0] += step / 2 * rng.standard_normal()
        flow.append(rng.normal(state[0], noise))
    return {"flow": flow}


FLOW = river(1.0, 1.0, np.random.default_rng(5), T, 0.0)["flow"]
FLOW[7] = np.nan
OPTIONS = {"prior": PRIOR, "observed": {"flow": FLOW}, "args": {"years": T, "dam": 0.0}}


def kalman(step, years=T):
    """The log likelihood, and the smoothed means and variances of the levels."""
    means, variances, total = [0.0], [0.0], 0.0
    for y in [*FLOW, *[np.nan] * (years - T)]:
        spread = variances[-1] + step**2
        gain = 0 if np.isnan(y) else spread / (spread + 1)
        total += gain and stats.norm.logpdf(y, means[-1], np.sqrt(spread + 1))
        means, variances = [*means, means[-1] + gain * np.nan_to_num(y - means[-1])], [*variances, spread * (1 - gain)]
    for t in range(years - 1, 0, -1):
        back = variances[t] / (variances[t] + step**2)
        means[t] += back * (means[t + 1] - means[t])
        variances[t] += back**2 * (variances[t + 1] - variances[t] - step**2)
    return total, np.array(means[1:]), np.array(variances[1:])


def assert_unbiased(code, theta, log_likelihood, size=64):
    ratios = np.exp(log_estimates(code, np.tile(theta, (4000, 1)), np.arange(4000), size) - log_likelihood)
    assert stats.sem(ratios) < 0.03 and abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.parametrize("simulator", [river, by_a_while_loop])
def test_the_filter_gives_the_kalman_likelihood(simulator):
    assert_unbiased(likelihood_of(simulator, **OPTIONS).code, [0.8], kalman(0.8)[0])


def test_that_check_fails_on_a_filter_that_does_not_resample_its_state():
    code = likelihood_of(river, **OPTIONS).code
    with pytest.raises(AssertionError):
        assert_unbiased(code._replace(state=0 * code.state), [0.8], kalman(0.8)[0])


def regimes(stay, rng, n):
    state, states, loud, quiet = 0, np.zeros(n, int), np.empty(n), np.empty(n)
    for t in range(n):
        state = state if rng.random() < stay else 1 - state
        states[t], loud[t], quiet[t] = state, rng.poisson([2, 5][state]), rng.normal(state)
    return {"loud": loud, "quiet": quiet}


def forward_backward(stay, y):
    """The log likelihood, and the chance of the state 1 at each time and the next."""
    moves = np.array([[stay, 1 - stay], [1 - stay, stay]])
    emitted = stats.poisson.pmf(y["loud"][:, None], [2, 5]) * stats.norm.pdf(y["quiet"][:, None], [0, 1])
    ahead, behind = [np.array([1.0, 0])], [np.ones(2), np.ones(2)]
    for now, back in zip([*emitted, 1], emitted[::-1]):
        ahead, behind = [*ahead, ahead[-1] @ moves * now], [moves @ (back * behind[0]), *behind]
    return np.log(ahead[-1].sum()), (np.array([*ahead, ahead[-1] @ moves]) * behind)[1:, 1] / ahead[-1].sum()


def test_a_hidden_markov_chain_with_two_outputs_at_a_time():
    y, grid = regimes(0.85, np.random.default_rng(1), 25), np.arange(0.005, 1, 0.01)
    options = {"prior": {"stay": stats.uniform()}, "observed": y, "args": {"n": 25}}
    code = likelihood_of(regimes, **options).code
    assert len(code.ends) == 25
    assert_unbiased(code, [0.8], forward_backward(0.8, y)[0])
    logs, chances = map(np.array, zip(*(forward_backward(stay, y) for stay in grid)))
    assert_true(fit := infer(regimes, **options, **QUIET), *on_grid(grid, np.exp(logs))[:2])
    states = fit.simulate(2500, args={"n": 26}, keep=["states"], seed=0)["states"]
    assert (
        np.abs(states.mean(axis=0) - np.exp(logs) @ chances / np.exp(logs).sum()).max() < 0.05
    )  # five standard errors


@cache
def fitted():
    return infer(river, **OPTIONS, **QUIET)


def assert_smoothed(runs):
    """Given its own step, each run's levels are a draw from the Kalman smoother."""
    _, means, variances = map(np.array, zip(*(kalman(step, runs["level"].shape[1]) for step in runs["step"])))
    scores, error = (runs["level"] - means) / np.sqrt(variances), 1 / np.sqrt(len(means))
    assert np.abs(scores.mean(axis=0)).max() < 4.5 * error and np.abs(scores.std(axis=0) - 1).max() < 4.5 * error


def test_the_posterior_the_hidden_states_and_the_forecast():
    grid = np.arange(0.21, 2.2, 0.02)
    mean, sd, log_evidence = on_grid(grid, 0.01 * np.exp([kalman(step)[0] for step in grid]))
    assert_true(fit := fitted(), mean, sd)
    assert abs(fit.log_evidence_density - log_evidence) < 4 * fit.log_evidence_error
    assert "Hidden outputs, which have no data: level" in fit.summary()
    assert_smoothed(runs := fit.simulate(500, args={"years": T + 5}, seed=0))
    np.testing.assert_array_equal(np.delete(runs["flow"][:, :T], 7, axis=1), [np.delete(FLOW, 7)] * 500)
    assert len(np.unique(runs["level"][:, 0])) > 450 and np.all(runs["noise"] == 1) and np.all(fit["noise"] == 1)


def test_that_check_fails_on_paths_that_are_not_traced_back(monkeypatch):
    monkeypatch.setattr("reabc_nb.graph._filtering.trace_back", lambda ancestors, lineage: lineage.fill(0))
    with pytest.raises(AssertionError):
        assert_smoothed(fitted().simulate(100, seed=0))


@cache
def model():
    return Model.from_simulator(river, **OPTIONS, missing="skip", kernel="gaussian")


def at_a_tolerance():
    with pytest.warns(ABCWarning, match="tolerance that was asked for"):
        return infer(model(), tolerance=0.5, max_simulations=2e6, **QUIET)


ROUTES = {
    "conditioning": lambda _: fitted(),
    "at a tolerance": lambda _: at_a_tolerance(),
    "smc2": lambda _: smc2(model(), tolerance=0.5, n_theta=60, **QUIET),
    "joint_smc": lambda _: joint_smc(model(), tolerance=0.5, n_theta=400, **QUIET),
}


@pytest.mark.parametrize("route", ROUTES)
def test_scenarios_are_paired_on_every_route_and_after_saving(route, tmp_path):
    (fit := ROUTES[route](None)).save(tmp_path / "fit")
    base, dammed = fit.simulate(200, seed=3), fit.simulate(200, args={"dam": 5.0}, seed=3)
    np.testing.assert_allclose(base["level"] - dammed["level"], [5.0 * (np.arange(T) >= 10)] * 200, atol=1e-9)
    assert np.sqrt(np.nanmean((base["flow"] - FLOW) ** 2)) <= 1.2 * fit.tolerance
    longer = Fit.load(tmp_path / "fit").simulate(200, args={"years": T + 1}, keep=["level"], seed=3, model=model())
    np.testing.assert_allclose(longer["level"][:, :T], base["level"])
    assert stats.kstest(np.unique(np.diff(longer["level"])[:, -1] / longer["step"]), "norm").pvalue > 1e-4


def test_a_counterfactual_count_keeps_its_quantile():
    def cases(rate, rng, factor):
        return rng.poisson(rate * factor, 3)

    fit = infer(cases, prior={"rate": stats.gamma(9, scale=3)}, observed=[12, 30, 51], args={"factor": 1.0}, **QUIET)
    runs = fit.simulate(200, args={"factor": 2.0}, seed=0)
    low, high = (stats.poisson.cdf(np.array([12, 30, 51]) - k, runs["rate"][:, None]) for k in (1, 0))
    new_low, new_high = (stats.poisson.cdf(runs["output"] - k, 2 * runs["rate"][:, None]) for k in (1, 0))
    assert np.all((new_low <= high) & (low <= new_high))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"args": {"yeras": 3}}, "takes no argument of that name"),
        ({"keep": ["levle"]}, "no such variable.*'level'"),
        ({"n": 0}, "n "),
    ],
)
def test_bad_calls(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fitted().simulate(**{"n": 2} | options)


def test_what_a_fit_lacks_is_named(tmp_path):
    fitted().save(tmp_path / "fit")
    with pytest.raises(ValueError, match="model="):
        Fit.load(tmp_path / "fit").simulate(2)
    with pytest.raises(ValueError, match="other data"):
        fitted().simulate(2, model=model().with_observed({"flow": FLOW + 1}))
    with pytest.raises(KeyError, match="only"):
        fitted()["stpe"]
    with pytest.raises(ValueError, match="only in the data"):
        infer(river, **OPTIONS | {"observed": {"flow": FLOW, "depth": FLOW}}, **QUIET)


def test_a_fan_chart_runs_along_the_index_of_the_data():
    flow = pd.Series(FLOW, index=1990 + 2 * np.arange(T))
    fit = infer(river, **OPTIONS | {"observed": {"flow": flow}}, **QUIET)
    past, future, *_, data = tools.plot_simulated(fit, "level", args={"years": T + 3}, n=50).lines
    assert (past.get_xdata()[0], future.get_xdata()[0], future.get_xdata()[-1]) == (1990, 2028, 2034)
    np.testing.assert_array_equal(data.get_ydata(), FLOW)


def test_predictive_plots_take_places_and_the_prior_and_do_not_join_summaries():
    ax = tools.plot_predictive(model(), None, x=10 * np.arange(T), n=20)
    assert ax.lines[0].get_xdata()[-1] == 10 * (T - 1)
    few = Model.from_simulator(
        lambda a, rng: {"mean": rng.normal(a), "size": 9.0 * a},
        prior={"a": stats.norm()},
        observed={"mean": 0, "size": 1},
    )
    assert len(tools.plot_predictive(few, None, n=20).lines) == 3
