"""Each route of `infer` that has a likelihood gives the true posterior and evidence, or warns and is wide."""

import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from exact_answers import assert_evidence, assert_first, exact_on, linear_model, log_marginal
from scipy import integrate, optimize, special, stats
from support import PRIOR, assert_same, assert_true, likelihood_of, on_grid, slow

from reabc_nb import ABCWarning, Fit, Model, infer, tools
from reabc_nb.core import _steps
from reabc_nb.core._ancillary import without_ancillaries
from reabc_nb.graph._graph import Unstageable
from reabc_nb.inference._conditioned import Conditioning
from reabc_nb.likelihood import _markov, _phases, _weighing
from reabc_nb.likelihood._importance import Draws
from studies.sbibm_tasks import tasks

QUIET = {"seed": 1, "progress": False}
RNG = np.random.default_rng(0)


def assert_density(fit, exact):
    assert fit.log_evidence_error < 0.5 and abs(fit.log_evidence_density - exact) < 4 * fit.log_evidence_error


def regression(n, p, spread=3.0):
    """A simulator, its prior and data, and the exact mean, sd and log evidence."""
    x, prior, y, exact = linear_model(n, p, spread)
    return {"simulator": lambda beta, rng: rng.normal(x @ beta), "prior": prior, "observed": y}, *exact


@cache
def small_fit():
    return infer(**regression(30, 2)[0], **QUIET)


@pytest.mark.parametrize("budget", [None, 2000], ids=["tempering", "climbing"])
def test_a_regression_is_conditioned_on_exactly(budget):
    problem, mean, sd, log_evidence = regression(30, 2)
    assert_true(fit := infer(**problem, max_simulations=budget, **QUIET), mean, sd)
    assert_density(fit, log_evidence)
    assert fit.tolerance == 0 and np.isnan(fit.r_hat).all() and "conditioned on exactly" in fit.summary()


def test_a_simulator_that_calls_a_solver_is_conditioned_on():
    def decay(rate, rng):
        return integrate.odeint(lambda x, t: -rate * x, 5.0, np.arange(11))[1:, 0] + rng.normal(0, 0.1, 10)

    y, rates = decay(0.3, np.random.default_rng(1)), np.arange(0.0005, 1, 0.001)
    heights = stats.norm.pdf(y, 5 * np.exp(-np.outer(rates, np.arange(1, 11))), 0.1).prod(axis=1)
    mean, sd, log_evidence = on_grid(rates, 0.001 * heights)
    assert_true(fit := infer(decay, prior={"rate": stats.uniform()}, observed=y, workers=1, **QUIET), mean, sd)
    assert_density(fit, log_evidence)
    assert "run afresh" not in fit.summary()
    np.testing.assert_array_equal(fit.simulate(3)["output"], [y] * 3)
    assert fit.to_arviz().log_likelihood["observed"].shape[2:] == (10,)


def test_modes_of_unequal_mass_and_a_whole_number():
    prior = {"a": stats.norm(1, 2), "k": stats.randint(1, 6)}
    fit = infer(lambda a, k, rng: [rng.normal(a**2, 0.05), rng.binomial(k, 0.5)], prior=prior, observed=[4, 2], **QUIET)
    left, chances = 1 / (1 + np.exp(1)), stats.binom.pmf(2, np.arange(1, 6), 0.5)
    assert abs(fit.weights @ (fit.theta[:, 0] < 0) - left) < 5 * 0.5 / np.sqrt(fit.ess.min())
    assert abs(fit.mean()[1] - chances @ np.arange(1, 6) / chances.sum()) < 5 * fit.mcse()[1]
    assert fit["k"].dtype.kind == "i"


def gaussian_exact(y, covariance_at, grid, prior):
    heights = [stats.multivariate_normal(cov=covariance_at(x)).logpdf(y) for x in grid]
    mean, sd, log_total = on_grid(grid, np.exp(heights - np.max(heights)) * prior.pdf(grid) * (grid[1] - grid[0]))
    return mean, sd, log_total + np.max(heights)


@pytest.mark.usefixtures("summed_or_not")
def test_groups_with_hidden_levels():
    group, prior = np.repeat(np.arange(12), 4), stats.halfnorm(0, 2)

    def readings(between, rng):
        level = rng.normal(0, between, 12)
        return rng.normal(level[group], 1)

    y, same = readings(1.2, np.random.default_rng(2)), group[:, None] == group
    mean, sd, log_evidence = gaussian_exact(y, lambda x: x**2 * same + np.eye(48), np.arange(0.005, 5, 0.01), prior)
    assert_true(fit := infer(readings, prior={"between": prior}, observed=y, **QUIET), mean, sd)
    assert_density(fit, log_evidence)
    runs = fit.simulate(2000, keep=["level"], seed=0)
    precision = 4 + runs["between"][:, None] ** -2.0
    scores = (runs["level"] - y.reshape(12, 4).sum(axis=1) / precision) * np.sqrt(precision)
    assert np.abs(scores.mean(axis=0)).max() < 0.12 and abs(scores.std() - 1) < 0.03  # five standard errors


@pytest.mark.usefixtures("unsummed")
def test_hidden_draws_that_no_filter_can_follow_are_moved_by_their_gradient():
    mixing, prior = np.random.default_rng(3).normal(size=(30, 12)), stats.halfnorm(0, 2)

    def factors(size, rng):
        z = size * rng.standard_normal(12)
        return rng.normal(mixing @ z, 0.5)

    y = factors(1.0, np.random.default_rng(4))
    exact = gaussian_exact(y, lambda x: x**2 * mixing @ mixing.T + np.eye(30) / 4, np.arange(0.005, 5, 0.01), prior)
    assert_true(fit := infer(factors, prior={"size": prior}, observed=y, **QUIET), *exact[:2])
    assert_density(fit, exact[2])
    assert "Hamiltonian" in fit.summary()
    z = fit.simulate(500, keep=["z"], seed=0)["z"]
    assert np.abs(z.mean(axis=0) - np.linalg.lstsq(mixing, y, rcond=None)[0]).max() < 0.1


def test_an_output_that_cannot_be_solved_keeps_the_kernel_beside_the_rest():
    def partly(mu, rng):
        return [*rng.normal(mu, 2, 2), np.sort(rng.normal(mu, 1, 3))[1]]

    y, mu = [0.5, 2.0, -0.3], np.arange(-9.999, 10, 0.002)
    median = 6 * stats.norm.pdf(y[2], mu) * stats.norm.cdf(y[2], mu) * stats.norm.sf(y[2], mu)
    exact = on_grid(
        mu, 0.002 * PRIOR["mu"].pdf(mu) * stats.norm.pdf(y[0], mu, 2) * stats.norm.pdf(y[1], mu, 2) * median
    )
    assert_true(fit := infer(partly, prior=PRIOR, observed=y, **QUIET), *exact[:2])
    assert_density(fit, exact[2])
    assert 0 < fit.tolerance < 0.2 and "2 of the 3 data were conditioned on" in fit.summary()
    assert "ABC was used for the rest, such as the output at index 2" in fit.summary()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_likelihood_with_cliffs(seed):
    y = np.array([0.3, 1.7, 0.9, 1.2])
    fit = infer(
        lambda top, rng: rng.uniform(0, top, 4),
        prior={"top": stats.pareto(2)},
        observed=y,
        max_simulations=6000,
        **QUIET | {"seed": seed},
    )
    assert_true(fit, 1.7 * 6 / 5, stats.pareto(6, scale=1.7).std())


def test_the_sorted_g_and_k_sample():
    def quantile(z, g):
        return (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** 0.5 * z

    y, grid = np.sort(quantile(RNG.standard_normal(20), 1.0)), np.arange(0.01, 4, 0.02)
    z = np.array([[optimize.brentq(lambda z, g=g, x=x: quantile(z, g) - x, -9, 9) for x in y] for g in grid])
    slopes = (quantile(z + 1e-6, grid[:, None]) - quantile(z - 1e-6, grid[:, None])) / 2e-6
    fit = infer(
        lambda g, rng: np.sort(quantile(rng.standard_normal(20), g)),
        prior={"g": stats.uniform(0, 4)},
        observed=y,
        **QUIET,
    )
    assert_true(fit, *on_grid(grid, np.prod(stats.norm.pdf(z) / slopes, axis=1))[:2])


@pytest.mark.parametrize("budget", [10, 150, 250])
def test_a_short_budget_gives_a_wide_answer_and_says_what_is_needed(budget):
    problem, _, sd, _ = regression(30, 4)
    with pytest.warns(ABCWarning, match="may not be the true posterior.*max_simulations ran out.*times as many"):
        fit = infer(**problem, max_simulations=budget, **QUIET)
    assert fit.n_simulations <= budget and np.all(fit.std() > 0.7 * sd) and "Every check" not in fit.summary()


def walk(step, rng):
    return rng.normal(0, step, 8).cumsum() + rng.normal(size=8)


@pytest.mark.parametrize(
    "problem",
    [
        regression(30, 2)[0],
        regression(30, 2)[0] | {"max_simulations": 3000},
        {"simulator": walk, "prior": {"step": stats.expon()}, "observed": np.arange(8.0)},
    ],
    ids=["tempering", "climbing", "filtering"],
)
@pytest.mark.usefixtures("unsummed")
def test_the_seed_alone_decides_the_bits_and_a_checkpoint_resumes_to_them(problem, tmp_path, monkeypatch):
    whole = infer(**problem, workers=3, **QUIET)
    assert_same(infer(**problem, workers=1, **QUIET), whole)
    step, steps = Conditioning.step, iter(range(10**6))

    def interrupted(sampler):
        if next(steps) in (1, len(whole.history)):
            raise KeyboardInterrupt
        step(sampler)

    monkeypatch.setattr(Conditioning, "step", interrupted)
    for _ in range(2):
        with warnings.catch_warnings(action="ignore", category=ABCWarning):
            infer(**problem, checkpoint=tmp_path / "run", **QUIET)
    resumed = infer(**problem, checkpoint=tmp_path / "run", **QUIET)
    assert "max_simulations" in problem or resumed.theta.tobytes() == whole.theta.tobytes()
    assert resumed.history["mean"][:3].tobytes() == whole.history["mean"][:3].tobytes()
    with pytest.raises(ValueError, match="another run"):
        infer(**problem | {"observed": problem["observed"] + 1}, checkpoint=tmp_path / "run", **QUIET)


def test_the_summary_and_describe_say_why_abc_was_used():
    def waves(mu, rng):
        return np.sin(rng.normal(mu, 3.0))

    model = Model.from_simulator(waves, prior=PRIOR, observed=0.5)
    assert "In infer: ABC is used, because" in model.describe()
    with pytest.warns(ABCWarning, match="max_simulations"):
        assert "ABC was used, because" in infer(model, max_simulations=100, **QUIET).summary()


def test_arviz_gets_predictions_and_the_pointwise_likelihood():
    import arviz

    (problem, *_), data = regression(30, 2), small_fit().to_arviz()
    beta, y = data.posterior["beta"].values[0], data.observed_data["observed"].values
    centres = np.array([problem["simulator"](b, type("Mean", (), {"normal": lambda _, x: x})()) for b in beta])
    np.testing.assert_allclose(data.log_likelihood["observed"].values[0], stats.norm.logpdf(y, centres))
    assert stats.kstest((data.posterior_predictive["observed"].values[0] - centres).ravel(), "norm").pvalue > 1e-4
    loo = arviz.loo(data)
    assert 1 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 4


def test_the_tools_take_a_conditioned_fit(tmp_path, capsys):
    fit = small_fit()
    assert tools.plot_schedule(fit).get_ylabel() == "temperature"
    assert tools.plot_convergence(fit)[0].get_xlabel() == tools.plot_diagnostics(fit)[0].get_xlabel() == "simulations"
    fit.save(tmp_path / "fit")
    assert Fit.load(tmp_path / "fit").summary() == pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    (problem, _, _, exact), other = regression(30, 2, spread=30.0), regression(30, 2)[3]
    comparison = tools.compare_models([fit, infer(**problem, seed=1)])
    assert comparison.log_bayes_factors[1] == pytest.approx(exact - other, abs=0.1)
    assert "the true posterior" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["weights", "chains from the weights", "chains from the tempering"])
@pytest.mark.slow
def test_a_thin_ridge_that_tempering_reaches_late(ending, monkeypatch):
    """SLCP on sbibm's first observation (Lueckmann et al., 2021), whose reference has theta[4] at 2.40 ± 0.52."""
    if ending != "weights":
        monkeypatch.setattr(Draws, "trusted", lambda draws: False)
        monkeypatch.setattr(_markov, "FOR_A_START", 50 if "weights" in ending else np.inf)
    simulator, prior, *_ = tasks()["slcp"]
    y = [2.3718784, 0.49947417, 9.931435, 1.7136912, -10.436423, -1.9067793, -1.2343777, -0.09735]
    with warnings.catch_warnings(action="ignore", category=ABCWarning):
        fit = infer(simulator, prior=prior, observed=y, **QUIET)
    assert not fit.warnings or "tempering" in ending
    assert fit.warnings or abs(fit.mean()[4] - 2.40) < 0.35 * 0.52


def test_a_choice_of_scale_that_several_outputs_share():
    simulator, prior, *_ = tasks()["gaussian_mixture"]
    assert_true(fit := infer(simulator, prior=prior, observed=[1.0, 2.0], **QUIET), [1, 2], 0.505**0.5)
    assert_density(fit, -np.log(400))
    assert fit.tolerance == 0


def test_many_outputs_that_the_parameters_do_not_reach_are_left_out(tmp_path):
    def simulator(mu, rng):
        return np.append(np.sort(np.cumsum(rng.normal(size=8))), rng.normal(mu))

    model = Model.from_simulator(simulator, prior=PRIOR, observed=np.append(np.arange(8.0), 1.5))
    assert_true(fit := infer(model, max_simulations=10_000, **QUIET), 1.2, 0.8**0.5)
    assert "8 outputs were left out" in fit.summary() and np.isnan(fit.log_evidence_density)
    fit.save(tmp_path / "fit")
    assert np.allclose(Fit.load(tmp_path / "fit").simulate(5, seed=0, model=model)["output"][:, -1], 1.5)


@pytest.mark.parametrize("tie", ["a draw", "a miss"])
def test_outputs_that_are_tied_to_the_others_are_kept(tie):
    def simulator(mu, rng):
        scale = rng.gamma(2)
        if tie == "a miss" and scale < mu:
            return np.full(9, np.nan)
        return np.append(rng.normal(0, scale, 8), rng.normal(mu, scale if tie == "a draw" else 1))

    whole = likelihood_of(simulator, np.arange(9.0))
    assert whole.n_hidden and without_ancillaries(whole) is whole


def test_hundreds_of_outputs_that_cannot_be_solved_for_are_refused_before_any_check(monkeypatch):
    def passages(mu, rng):
        ends = np.empty(250)
        for trial in range(250):
            x = 0.0
            while abs(x) < 1:
                x += rng.normal(mu)
            ends[trial] = x * np.sin(x)
        return np.append(ends, rng.normal(mu))

    monkeypatch.setattr(_steps, "check", lambda *arguments: pytest.fail("the graph was checked"))
    with pytest.raises(Unstageable):
        likelihood_of(passages, np.ones(251))


@pytest.mark.slow
@pytest.mark.usefixtures("unsummed")
def test_a_rare_switch_behind_a_filter():
    y, prior = np.random.default_rng(0).normal(4, 1.4, 20), {"on": stats.bernoulli(1e-9), "mu": stats.norm(0, 0.6)}
    fit = infer(lambda on, mu, rng: rng.normal(mu + 4 * on + rng.normal(size=20)), prior=prior, observed=y, **QUIET)
    logs = np.log([1, 1e-9]) + [log_marginal(y - shift, 0.36 + 2 * np.eye(20)) for shift in (0, 4)]
    assert abs(fit.mean()[0] - special.softmax(logs)[1]) < 5 * fit.mcse()[0]
    assert_evidence(fit, special.logsumexp(logs))


@pytest.mark.slow
def test_equal_modes_behind_a_solver():
    t, w = np.arange(25.0), np.linspace(0.3, 5, 20_000)

    def swing(w, rng):
        return integrate.odeint(lambda x, t: [x[1], -w * w * x[0]], [1.0, 0], t)[:, 0] + rng.normal(0, 0.2, 25)

    y = swing(1.9, np.random.default_rng(0))
    fit = infer(swing, prior={"w": stats.uniform(0.3, 4.7)}, observed=y, workers=1, **QUIET)
    assert_first(fit, *exact_on(w, stats.norm.logpdf(y, np.cos(np.outer(w, t)), 0.2).sum(axis=1) - np.log(4.7)))


@pytest.mark.parametrize(
    ("unit", "origin", "n", "budget"),
    [
        (1e-12, 0, 30, None),
        (1e12, 0, 30, 4000),
        (1, 1e9, 30, 4000),
        slow(1, 1e9, 3000, None),
    ],
)
def test_units_origin_and_order_do_not_matter(unit, origin, n, budget):
    z, s = np.random.default_rng(0).normal(0.3, 1, n), np.linspace(0.1, 3, 3000)
    prior = {"s": stats.uniform(0.1 * unit, 2.9 * unit), "mu": stats.norm(origin, unit)}
    logs = stats.norm.logpdf(z.mean(), 0, np.sqrt(1 + s**2 / n)) - n * z.var() / 2 / s**2
    mean, sd, log_evidence = exact_on(s, logs - (n - 1) * np.log(s * np.sqrt(2 * np.pi)) - np.log(2.9 * np.sqrt(n)))
    for names in (["s", "mu"], ["mu", "s"]):
        problem = {"prior": {name: prior[name] for name in names}, "observed": origin + unit * z}
        fit = infer(lambda mu, s, rng: rng.normal(mu, s, n), **problem, max_simulations=budget, **QUIET)
        j = names.index("s")
        assert abs(fit.mean()[j] - unit * mean) < 5 * fit.mcse()[j] and abs(fit.std()[j] / unit / sd - 1) < 0.15
        assert_evidence(fit, log_evidence - n * np.log(unit))


def interrupt_when(monkeypatch, ready):
    step = Conditioning.step

    def interrupted(sampler):
        if ready(sampler.state):
            raise KeyboardInterrupt
        step(sampler)

    monkeypatch.setattr(Conditioning, "step", interrupted)


def test_a_run_that_is_interrupted_while_weighing_does_not_pass(monkeypatch):
    interrupt_when(
        monkeypatch, lambda state: state.weighing and state.weighing.draws and len(state.weighing.draws.x) > 2500
    )
    with pytest.warns(ABCWarning, match="interrupted"):
        fit = infer(lambda mu, rng: rng.normal(mu), prior={"mu": stats.norm()}, observed=1.0, **QUIET)
    assert fit.stop_reason == "interrupted" and fit.ess.min() > 1000 and "Every check" not in fit.summary()


def test_chains_that_cannot_pass_warn_and_resume_to_the_same_bits(monkeypatch, tmp_path):
    monkeypatch.setattr(_weighing, "contradicts", lambda earlier, last: True)
    monkeypatch.setattr(_markov, "contradicts", lambda earlier, last: True)
    monkeypatch.setattr(_weighing, "MOST_ROUNDS", 1)
    monkeypatch.setattr(_phases, "MOST_SWEEPS", 5)
    problem = regression(30, 2)[0] | QUIET
    with pytest.warns(ABCWarning, match="found a greater evidence.*full length"):
        whole = infer(**problem)
    with monkeypatch.context() as patch, pytest.warns(ABCWarning, match="interrupted"):
        interrupt_when(patch, lambda state: state.chains and state.chains.paths.shape[1] == 2)
        infer(**problem, checkpoint=tmp_path / "run")
    with pytest.warns(ABCWarning, match="full length"):
        assert infer(**problem, checkpoint=tmp_path / "run").theta.tobytes() == whole.theta.tobytes()
