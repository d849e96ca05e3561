"""With no likelihood, `infer` gives an answer within its budget: the posterior, or an approximation that says so."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import PRIOR, assert_same, assert_true, slow

from reabc_nb import ABCWarning, Fit, Model, infer, smc2
from reabc_nb.abc._rounds import Rounds
from reabc_nb.compiler._watching import go_on
from reabc_nb.inference import _routes
from reabc_nb.smc._tolerance import FallingTolerance

QUIET = {"seed": 1, "progress": False, "workers": 1}
SEALED = eval("lambda seed, mu, n: np.random.default_rng(seed).normal(mu, 1, n)")  # stands for another program
EXACT = 12 / 10.25, 10.25**-0.5
TIMES = np.sort(np.random.default_rng(0).uniform(0, 10, 30))


def by_seed(mu, rng):
    x = SEALED(int(rng.integers(2**31)), mu, 10)
    return [x.mean(), 1000 * x.std()]


def events(rate, rng):
    return np.sort(rng.uniform(0, 10, rng.poisson(10 * rate)))


@cache
def average():
    return Model.from_simulator(lambda mu, rng: rng.normal(mu, 1, 10).mean(), prior=PRIOR, observed=1.2, trace=False)


def approximately(*arguments, **options):
    with pytest.warns(ABCWarning, match="an approximation, given summaries that were learnt"):
        fit = infer(*arguments, **QUIET | options)
    assert fit.stop_reason == "approximation" and np.isnan(fit.log_evidence) and "Every check" not in fit.summary()
    return fit


def assert_informed(fit, mean, sd, widest, kurtosis=3):
    """No narrower than the truth, at most so many times wider, and off centre by no more than that allows."""
    ratio = fit.std() / sd
    error = np.sqrt((kurtosis - 1) / 4 * np.sum(fit.weights**2))  # of a standard deviation
    assert np.all((ratio > 1 - 4 * error) & (ratio < widest)), ratio
    assert np.all(np.abs(fit.mean() - mean) < 4 * np.hypot(fit.mcse(), sd * np.sqrt(np.maximum(ratio**2 - 1, 0))))


def test_a_program_that_takes_a_seed(plain):
    assert_true(fit := infer(by_seed, prior=PRIOR, observed=[1.2, 900], max_simulations=4000, **QUIET), *EXACT)
    assert "every output" in fit.summary() and 3900 < fit.n_simulations <= 4000
    with pytest.warns(ABCWarning, match="200 simulations that came nearest"):
        runs = fit.simulate(50, keep=["x"], seed=0)
    assert np.allclose(runs["x"].mean(axis=1), runs["output"][:, 0])
    assert np.all(runs["output"].std(axis=0) < np.array([0.2**0.5, 230]) / 2)  # half of that of fresh runs


def test_runs_that_match_the_data_are_replayed_with_no_warning_even_from_a_file(tmp_path, plain):
    def thinned(rate, rng):
        born = rng.poisson(rate)
        return rng.binomial(born, 0.5)

    model = Model.from_simulator(thinned, prior={"rate": stats.gamma(4)}, observed=3, trace=False)
    (fit := infer(model, max_simulations=4000, **QUIET)).save(tmp_path / "fit")
    runs = Fit.load(tmp_path / "fit").simulate(500, keep=["born"], seed=0, model=model)
    unseen = stats.nbinom(7, 0.75)
    assert np.all(runs["output"] == 3)
    assert abs(runs["born"].mean() - 3 - unseen.mean()) < 4 * unseen.std() * np.sqrt(1 / 500 + 1 / fit.ess[0])


def test_repeats_of_one_measurement_are_sorted(plain):
    y = [2.9, 1.1]
    options = {"prior": {"top": stats.pareto(2)}, "observed": y, "trace": False, "max_simulations": 12_000}
    fit = infer(lambda top, rng: rng.uniform(0, top, 2), **options, **QUIET)
    below = fit.weights @ (fit.theta[:, 0] < stats.pareto(4, scale=2.9).median())
    assert "exchangeable" in fit.summary() and abs(below - 0.5) < 4 * 0.5 / np.sqrt(fit.ess[0])


def test_the_evidence_is_within_its_error():
    assert_true(fit := infer(average(), **QUIET), *EXACT)
    assert abs(fit.log_evidence_density - stats.norm.logpdf(1.2, 0, 4.1**0.5)) < 3 * fit.log_evidence_error < 0.5


def test_outputs_with_a_fixed_total_get_a_posterior_but_no_evidence():
    def shares(mu, rng):
        x = rng.normal(mu, 1)
        return [x, 1 - x]

    fit = infer(shares, prior={"mu": stats.norm()}, observed=[0.75, 0.25], condition=False, **QUIET)
    assert_true(fit, 0.375, 0.5**0.5)
    assert np.isnan(fit.log_evidence) and "spread too unevenly" in fit.summary()


def test_outputs_that_nearly_tie_are_told_from_those_that_do():
    def record(mu, rng):
        return np.maximum.accumulate(rng.normal(mu, 1, 2))

    fit = infer(record, prior={"mu": stats.norm(0, 2)}, observed=[0.7, 0.72], trace=False, **QUIET)
    assert_true(fit, 1.42 / 2.25, 1 / 1.5)


@pytest.mark.slow
def test_moves_that_only_settle_give_no_evidence(monkeypatch):
    monkeypatch.setattr(_routes, "agrees", lambda moved, plain: True)  # the rounds are sharp enough to overrule them
    model = Model.from_simulator(
        lambda mu, rng: np.maximum(rng.normal(mu, [0.8, 0.9, 1, 1.2]), 0),
        prior={"mu": stats.norm(0, 2)},
        observed=[0, 0, 0.03, 1.2],
    )
    with pytest.warns(ABCWarning, match="stopped changing"):
        fit = infer(model, condition=False, **QUIET)
    assert np.isnan([fit.log_evidence, fit.log_evidence_density, fit.log_evidence_error]).all()


def test_the_seed_alone_decides_the_bits_and_a_checkpoint_resumes_to_them(tmp_path, monkeypatch):
    options = QUIET | {"max_simulations": 8000}
    whole = infer(average(), **options)
    assert_same(infer(average(), **options | {"workers": 3}), whole)
    step, steps = Rounds.step, iter(range(10**6))

    def interrupted(rounds):
        if next(steps) in (0, 5):
            raise KeyboardInterrupt
        step(rounds)

    monkeypatch.setattr(Rounds, "step", interrupted)
    for _ in range(2):
        with pytest.warns(ABCWarning, match="interrupted"):
            assert infer(average(), checkpoint=tmp_path / "run", **options).stop_reason == "interrupted"
    for _ in ("going on", "with nothing left to do"):
        assert_same(resumed := infer(average(), checkpoint=tmp_path / "run", **options), whole)
    with pytest.raises(ValueError, match="another run"):
        infer(average().with_observed(2.0), checkpoint=tmp_path / "run", **options)
    resumed.save(tmp_path / "fit")
    assert Fit.load(tmp_path / "fit").summary() == resumed.summary()


@pytest.mark.parametrize("budget", [1, 10, 60, 500])
def test_a_short_budget_holds_and_its_advice_works(budget):
    with pytest.warns(ABCWarning, match="may not be the true posterior.*max_simulations, to allow about 2,000"):
        fit = infer(average(), max_simulations=budget, **QUIET)
    assert fit.stop_reason == "max_simulations" and fit.n_simulations <= budget and "Every check" not in fit.summary()
    assert_true(infer(average(), max_simulations=2000, **QUIET), *EXACT)


def test_progress(capsys):
    infer(average(), max_simulations=2000, seed=1)
    assert "2,000 simulations (the true posterior)" in capsys.readouterr().err


def test_randomness_that_cannot_even_be_seeded():
    hidden = iter(np.random.default_rng(0).normal(size=10**5).tolist())
    with pytest.warns(ABCWarning, match="cannot be repeated"):
        fit = infer(lambda mu: mu + next(hidden) / 10**0.5, prior=PRIOR, observed=1.2, max_simulations=4000, **QUIET)
    assert_true(fit, *EXACT)


def test_a_simulator_with_no_noise_is_told_to_add_some(plain):
    with pytest.raises(ValueError, match="Add the error of measurement"):
        infer(lambda k: np.exp(-k * np.arange(4)), prior={"k": stats.uniform()}, observed=[1, 0.8, 0.7, 0.5], **QUIET)


def split(p, rng):
    heads = rng.binomial(20, p)
    return [heads, 20 - heads]


def doubled(p, rng):
    return 2 * rng.poisson(10 * p)


@pytest.mark.parametrize("simulator, observed", [(split, [8, 13]), (doubled, 7)])
def test_data_that_break_a_rule_of_every_simulation_do_not_pass(simulator, observed, plain):
    with pytest.warns(ABCWarning, match="outside the range of the simulations"):
        infer(simulator, prior={"p": stats.uniform()}, observed=observed, trace=False, max_simulations=4000, **QUIET)


@pytest.mark.filterwarnings("ignore::reabc_nb.ABCWarning")
def test_a_narrow_mode_with_little_mass_is_kept(plain):
    def simulator(x, rng):
        return min(15 * abs(x - 2), abs(x + 2)) + rng.normal(0, 0.02)

    model = Model.from_simulator(simulator, prior={"x": stats.uniform(-10, 20)}, observed=0.0, trace=False)
    for seed in range(6):
        fit = infer(model, max_simulations=10_000, **QUIET | {"seed": seed})
        assert fit.weights @ (fit.theta[:, 0] > 0) == pytest.approx(1 / 16, rel=0.5)


def test_data_beyond_the_simulations_are_named(plain):
    with pytest.warns(ABCWarning, match="outside the range of the simulations, in the output at index 1"):
        fit = infer(by_seed, prior=PRIOR, observed=[1.2, 9000], max_simulations=2000, **QUIET)
    assert fit.stop_reason == "unreachable"


def test_a_series_in_an_order_that_the_model_cannot_make(plain):
    y = np.sort(np.random.default_rng(0).normal(1, 1, 100))
    with pytest.warns(ABCWarning, match="outside the range of the simulations"):
        infer(
            lambda mu, rng: rng.normal(mu, 1, 100), prior=PRIOR, observed=y, trace=False, max_simulations=500, **QUIET
        )


@pytest.mark.parametrize("budget", [500, slow(10_000)])
def test_a_starved_fit_is_informed_and_never_narrow(budget, plain):
    def walk(mu, rng):
        return np.cumsum(rng.normal(mu, 1, 60))

    y = walk(1.0, np.random.default_rng(0))
    fit = approximately(walk, prior=PRIOR, observed=y, trace=False, max_simulations=budget)
    assert_informed(fit, y[-1] / 60.25, 60.25**-0.5, 2)


@pytest.mark.parametrize("times", [TIMES, slow(TIMES[:0])], ids=["thirty", "none"])
def test_a_list_of_random_length_needs_no_summary(times, plain):
    exact = stats.gamma(1 + len(times), scale=1 / 11)
    model = Model.from_simulator(events, prior={"rate": stats.expon()}, observed=times)
    fit = approximately(model, max_simulations=1000)
    assert_informed(fit, exact.mean(), exact.std(), 1.5, 3 + exact.stats("k"))
    assert 900 < fit.n_simulations <= 1000
    for sampler in (smc2, infer):
        with pytest.raises(ValueError, match="Give a summary of a fixed length, or a distance"):
            sampler(model, tolerance=1, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_a_table_of_random_length(form):
    def marked(rate, slope, rng):
        times = events(rate, rng)
        return form({"time": times, "mark": rng.normal(slope * (times - 5))})

    marks = np.random.default_rng(1).normal(0.3 * (TIMES - 5))
    prior, precision = {"rate": stats.expon(), "slope": stats.norm()}, 1 + np.sum((TIMES - 5) ** 2)
    fit = approximately(marked, prior=prior, observed=form({"mark": marks, "time": TIMES}), max_simulations=4000)
    assert_informed(fit, [31 / 11, marks @ (TIMES - 5) / precision], np.array([31**0.5 / 11, precision**-0.5]), 1.6)


@pytest.mark.slow
def test_many_rows_with_a_covariate_and_gaps():
    x = np.random.default_rng(0).normal(size=1000)
    y = np.where(np.arange(1000) % 10, np.random.default_rng(1).normal(0.7 * x), np.nan)
    options = {"prior": PRIOR, "observed": y, "args": {"x": x}, "trace": False, "max_simulations": 3000}
    precision = 0.25 + np.sum(x[~np.isnan(y)] ** 2)
    fit = approximately(lambda mu, x, rng: mu * x + rng.normal(0, 1, len(x)), **options)
    assert_informed(fit, np.nansum(x * y) / precision, precision**-0.5, 1.6)


def test_a_distance_is_honoured(plain):
    options = {"prior": PRIOR, "observed": [1.2, 50.0], "distance": lambda x, y: abs(x[0] - y[0]), "trace": False}
    with pytest.warns(ABCWarning, match="plain ABC, with distances up to"):
        fit = infer(lambda mu, rng: rng.normal(mu, 10**-0.5, 2), max_simulations=4000, **options, **QUIET)
    assert_informed(fit, *EXACT, 1.3)


@pytest.mark.slow
def test_trials_that_a_filter_could_only_approach_by_kernels_go_to_abc():
    def decide(drift, rng):
        seconds, upper = np.empty(100), np.empty(100)
        for trial in range(100):
            x, t = 0.5, 0.0
            while 0 < x < 1:
                x, t = x + drift * 0.001 + np.sqrt(0.001) * rng.normal(), t + 0.001
            seconds[trial], upper[trial] = t, x >= 1
        return {"seconds": seconds, "upper": upper}

    y = decide(1.0, np.random.default_rng(0))
    fit = approximately(decide, prior={"drift": stats.norm(0, 2)}, observed=y, max_simulations=2000)
    assert abs(fit.mean() - 1) < 4 * fit.std() < 2


def test_a_failed_simulation_does_not_match_empty_data(plain):
    def failing(rate, rng):
        return np.full(1, np.nan) if rate > 1 else np.sort(rng.uniform(0, 10, rng.poisson(3 * rate)))

    with pytest.warns(ABCWarning) as caught:
        fit = infer(failing, prior={"rate": stats.uniform(0, 1.5)}, observed=np.zeros(0), max_simulations=2000, **QUIET)
    assert any("count as misses" in str(each.message) for each in caught)
    assert abs(fit.mean() - stats.truncexpon(3, scale=1 / 3).mean()) < 5 * fit.mcse()


@pytest.mark.parametrize(("datum", "shapes"), [(0.0, (2, 1)), (1e-3, (1, 2))])
def test_a_datum_on_an_atom_is_told_from_one_beside_it(datum, shapes, plain):
    width = 1.0 if datum else 0.02  # the atom is common, or rare
    fit = infer(
        lambda p, rng: 0.0 if rng.random() < p else rng.normal(),
        prior={"p": stats.uniform(0, width)},
        observed=datum,
        trace=False,
        max_simulations=20_000,
        **QUIET,
    )
    exact = stats.beta(*shapes, scale=width)
    assert_true(fit, exact.mean(), exact.std())
    log_evidence = np.log(stats.norm.pdf(0) / 2 if datum else width / 2)
    assert abs(fit.log_evidence - log_evidence) < 5 * fit.log_evidence_error


def test_nan_that_may_be_censoring_is_not_skipped(plain):
    def censored(mu, rng):
        x = rng.normal(mu, 1, 4)
        return np.where(x > 0, x, np.nan)

    with pytest.raises(ValueError, match="censored value.*missing='skip'"):
        infer(censored, prior=PRIOR, observed=[0.5, np.nan, np.nan, np.nan], trace=False, **QUIET)


@pytest.mark.slow
def test_many_counts_that_are_matched_exactly_give_the_posterior():
    y = [3, 5, 2, 4, 6, 1, 3]
    options = {"prior": {"rate": stats.gamma(2)}, "observed": y, "condition": False, "seed": 1, "progress": False}
    fit = infer(lambda rate, rng: rng.poisson(rate, 7), **options)
    assert "joint_smc" in fit.summary()
    assert_true(fit, 26 / 8, 26**0.5 / 8)
    assert np.mean(np.all(fit.simulate(50, seed=0)["output"] == y, axis=1)) > 0.9


@pytest.mark.slow
def test_the_moves_go_on_from_their_own_checkpoint(tmp_path, monkeypatch):
    model = Model.from_simulator(
        lambda rate, rng: rng.poisson(rate, 3), prior={"rate": stats.gamma(2)}, observed=[3, 5, 2]
    )
    options = QUIET | {"condition": False, "max_simulations": 10**7}
    whole = infer(model, **options)
    step, levels = FallingTolerance.step, []

    def interrupted(sampler):
        levels.append(len(sampler.rows))
        if len(levels) == 4:
            raise KeyboardInterrupt
        step(sampler)

    monkeypatch.setattr(FallingTolerance, "step", interrupted)
    (tmp_path / "run.moves").write_text("left by another run")
    with pytest.warns(ABCWarning, match="interrupted"):
        infer(model, checkpoint=tmp_path / "run", **options)
    resumed = infer(model, checkpoint=tmp_path / "run", **options)
    assert levels[:5] == [0, 1, 2, 3, 3] and resumed.n_simulations == whole.n_simulations
    np.testing.assert_equal(resumed.simulate(20, seed=0), whole.simulate(20, seed=0))


@pytest.mark.parametrize("seconds", [600, None])
def test_a_search_for_the_likelihood_that_takes_too_long_gives_way(seconds, monkeypatch, plain):
    def endless(model):
        while True:
            go_on()

    monkeypatch.setattr(_routes, "likelihood_of", endless)
    monkeypatch.setattr(_routes, "DERIVING_SHARE", 0.0)
    monkeypatch.setattr(_routes, "LEAST_DERIVING", 0.0)
    options = {"prior": PRIOR, "observed": 1.2, "max_seconds": seconds, "max_simulations": 4000}
    assert_true(fit := infer(lambda mu, rng: rng.normal(mu, 10**-0.5), **options, **QUIET), *EXACT)
    assert "no likelihood was found in" in fit.summary()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_datum_far_in_the_priors_tail_gives_the_posterior(seed):
    options = QUIET | {"seed": seed, "trace": False}
    fit = infer(lambda a, rng: rng.normal(a), prior={"a": stats.norm()}, observed=5.5, **options)
    assert fit.stop_reason == "posterior"
    assert abs(fit.mean()[0] - 2.75) < 3.5 * fit.mcse()[0]
    assert fit.std()[0] == pytest.approx(0.5**0.5, rel=0.12)
