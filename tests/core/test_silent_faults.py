"""Ordinary inputs that could give a wrong posterior with no warning. Where an error advises, the advice is followed."""

import os
import subprocess
import sys
import time
from dataclasses import make_dataclass
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pandas as pd
import pytest
from numba.core import event
from scipy import stats
from support import PRIOR, SMC, Y, assert_true, distance_at, on_grid, run, shift

from reabc_nb import ABCWarning, Model, abc_smc, infer, smc2
from reabc_nb.core._model import program_of
from reabc_nb.tools import compare_models

TWO = {"a": stats.norm(0, 3), "b": stats.norm(0, 3)}
QUIET = {"seed": 1, "progress": False}


def build(simulate, **options):
    return Model(simulate, **{"prior": PRIOR, "observed": Y, "latent": 3, **options})


def output_at(model, theta, u=(0, 0, 0)):
    return program_of(model).simulate(np.array(theta, float), np.array(u, float))


# Compiled code does what the user's Python does.


def counts(theta, rng):
    return rng.poisson(theta[0], 4)


def test_an_invalid_draw_is_a_counted_miss_that_is_named():
    model, rate = (
        Model.from_simulator(counts, prior={"rate": stats.norm(1, 2)}, observed=[0, 0, 0, 1]),
        np.arange(0.001, 9, 0.002),
    )
    mean, sd, _ = on_grid(rate, stats.norm(1, 2).pdf(rate) * rate * np.exp(-4 * rate))
    with pytest.warns(ABCWarning, match=r"count as misses. At rate=-.*rng.poisson\(theta\[0\], 4\) \(counts, line"):
        plain, inferred = run("abc_smc", model, tolerance=0), infer(model, **QUIET)
    assert plain.theta.min() > 0 and abs(plain.mean() - mean) < 5 * plain.mcse()
    assert_true(inferred, mean, sd)


@pytest.mark.slow
def test_an_invalid_draw_of_a_black_box_is_an_error_that_names_it():
    with pytest.raises(RuntimeError, match=r"rng.poisson\(lam\).*NumPy refuses.*mu=-"):
        run("abc_smc", Model.from_simulator(counts, prior=PRIOR, observed=np.zeros(4), trace=False), tolerance=1)


@pytest.mark.slow
@pytest.mark.parametrize("trace", [True, False])
def test_a_shape_of_nan_is_a_miss_and_no_hang(trace):
    model = Model.from_simulator(
        lambda theta, rng: rng.gamma(np.sqrt(theta[0]), 1.0, 3), prior=PRIOR, observed=Y, trace=trace
    )
    with pytest.warns(ABCWarning, match="count as misses"):
        assert run("abc_smc", model, tolerance=2).theta.min() > 0


def overlapping(theta, u):
    x = theta[0] * u
    x[1:] += x[:-1]
    return x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "theta", "right"),
    [
        (overlapping, 2, [2, 4, 4]),
        pytest.param(
            *(lambda theta, u: u * 2 ** int(64 + theta[0]), 0, [2.0**64] * 3),
            marks=pytest.mark.skipif(
                np.__version__ < "2", reason="NumPy 1 makes an array of objects, which is refused"
            ),
        ),
        (lambda theta, u: u * 10 ** -int(abs(theta[0])), 1, [0.1] * 3),
    ],
)
def test_what_numba_would_get_wrong_runs_as_python(simulate, theta, right):
    with pytest.warns(ABCWarning, match="plain Python.*numba gives the output .* where Python gives"):
        assert not (model := build(simulate)).compiled
    assert output_at(model, [theta], [1, 1, 1]) == pytest.approx(right)


def test_a_division_by_zero_is_pythons_error():
    with pytest.warns(ABCWarning, match="where Python raises ZeroDivisionError"):
        assert not (model := build(lambda theta, u: u + 10 // int(theta[0]))).compiled
    with pytest.raises(RuntimeError, match="ZeroDivisionError.*mu="):
        run("abc_smc", model, tolerance=1)


TABLE = np.arange(20.0)


def far_into_a_table(theta, u):
    return 0.1 * u + theta[0] + 0 * TABLE[int(theta[0])]


def overflows_far_out(theta, u):
    return 0.1 * u + theta[0] + 1e-19 * 2 ** int(theta[0] + 43)


@pytest.mark.parametrize(
    ("simulate", "cause"),
    [
        (far_into_a_table, r"IndexError.*k=2\d"),
        (numba.njit(boundscheck=True)(far_into_a_table), r"IndexError.*k=2\d"),
        (overflows_far_out, r"does not do what your Python does: at theta: k=2\d.*Use floats"),
    ],
)
def test_a_fault_that_only_the_posterior_reaches(simulate, cause):
    model = build(simulate, prior={"k": stats.expon(0, 2.3)}, observed=[22.0] * 3)
    with pytest.raises(RuntimeError, match=cause):
        run("joint_smc", model, tolerance=1)


@pytest.mark.slow
def test_chaos_is_not_taken_for_a_fault():
    def logistic(theta, u):
        x, path = 0.3, np.empty(120)
        for t in range(120):
            path[t] = x = (3.9 + 0.01 * np.tanh(theta[0])) * x * (1 - x) * np.exp(-np.sum(np.arange(200) ** 0.3) * 1e-5)
        return path + u[0]

    assert build(logistic, observed=np.zeros(120)).compiled


def rarely_writes_theta(theta, u):
    if 1.3 < theta[0] < 1.301:
        theta[0] = 0
    return theta[0] + u


def in_place(x, y):
    y -= x
    return np.abs(y).sum()


def test_writing_into_theta_or_the_data_is_an_error():
    with pytest.raises(ValueError, match="writes into theta"):
        run("abc_smc", build(rarely_writes_theta), tolerance=0.5)
    with pytest.raises(ValueError, match="writes into the data"):
        run("abc_smc", build(shift, distance=in_place), tolerance=1)
    with pytest.raises(ValueError, match="one of its args"):
        build(lambda theta, u, x: np.multiply(x, 2, x) + u, args={"x": np.ones(3)})


# The model that runs is the one that the user sees.

GAIN = 1.0
NESTED = (np.ones(200_000), {"list": [1.0]})


@numba.vectorize
def amplify(x):
    return GAIN * x


@pytest.fixture
def config(monkeypatch):
    monkeypatch.setitem(sys.modules, "config", module := ModuleType("config"))
    exec("import numba\nGAIN = 1.0\n@numba.njit\ndef amplify(x): return GAIN * x", vars(module))
    return module


@pytest.mark.slow
def test_helpers_that_were_already_compiled_see_todays_globals(config, monkeypatch):
    def simulate(theta, u):
        return amplify(theta[0] + u) + config.amplify(theta[0]) + config.GAIN

    assert simulate([1.0], np.zeros(3))[0] == 3
    before = build(simulate)
    monkeypatch.setitem(globals(), "GAIN", 10.0)
    config.GAIN = 100.0
    after = build(simulate)
    assert after.compiled and (output_at(before, [1])[0], output_at(after, [1])[0]) == (3, 210)


@pytest.mark.slow
def test_settings_in_a_list_a_dict_or_a_dataclass_compile_and_stay_as_they_were():
    settings, table, gains = make_dataclass("Settings", ["gain"])(2.0), {"offset": 1, "row": np.ones(3)}, [1, 0.5]

    def simulate(theta, u, *, sign, power=1):
        return sign * (settings.gain * theta[0] + table["offset"] + table["row"] + gains[int(u[0] > 9)]) ** power + u

    before = build(simulate, args={"sign": -1})
    settings.gain = 20.0
    after = build(simulate, args={"sign": -1})
    assert after.compiled and (output_at(before, [1])[0], output_at(after, [1])[0]) == (-5, -23)


def test_a_plain_model_keeps_its_globals_but_may_write_to_a_log(plain, config, monkeypatch):
    calls = []

    def simulate(theta, u):
        calls.append(1)
        return theta[0] + u + GAIN + NESTED[0][0] + NESTED[1]["list"][0] + config.GAIN

    model = build(simulate)
    monkeypatch.setitem(globals(), "GAIN", 10.0)
    NESTED[0][0] = NESTED[1]["list"][0] = config.GAIN = 10.0
    assert not model.compiled
    calls.clear()
    assert output_at(model, [0])[0] == 4 and calls == [1]


def test_an_object_that_changes_under_a_model_is_an_error(plain):
    class Simulator:
        gain = 1.0

        def __call__(self, theta, u):
            return self.gain * theta[0] + u

    model = build(simulator := Simulator())
    simulator.gain = 2.0
    with pytest.raises(RuntimeError, match="no longer gives.*build the model again"):
        run("abc_smc", model, tolerance=2)
    assert run("abc_smc", build(simulator), tolerance=3).tolerance == 3


@pytest.mark.slow
def test_a_stale_covariate_is_pointed_to_args():
    dose = np.ones(3)
    stale = build(lambda theta, u: theta[0] * dose + u)
    fresh = build(lambda theta, u, dose: theta[0] * dose + u, args={"dose": dose})
    dose = 10 * dose
    with pytest.warns(ABCWarning, match="dose changed.*args="):
        assert "args=" in run("abc_smc", stale.with_observed(2 * dose), tolerance=60).warnings[-1]
    assert run("abc_smc", fresh.with_observed(2 * dose, args={"dose": dose}), tolerance=1).mean() == pytest.approx(
        2, abs=0.02
    )


def changed_near_the_posterior(by):
    return lambda theta, u: theta[0] + u + by * (1.2 < theta[0] < 1.25)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SMC)
def test_a_checkpoint_is_refused_after_a_change_that_shows_only_at_its_particles(sampler, tmp_path):
    run(sampler, build(changed_near_the_posterior(0.0)), tolerance=1, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="particles' distances no longer hold"):
        run(sampler, build(changed_near_the_posterior(1.0)), tolerance=0.5, checkpoint=tmp_path / "run")


def test_distances_that_differ_in_a_closure_are_not_compared(plain):
    def fitted(weight):
        return run("abc_smc", build(shift, distance=lambda x, y: weight * abs(x - y).sum()), tolerance=6, n_theta=200)

    assert compare_models([fitted(1.0), fitted(1.0)]).bayes_factors.tolist() == [1, 1]
    with pytest.raises(ValueError, match="in a value that it reads"):
        compare_models([fitted(1.0), fitted(2.0)])


# Labels and shapes are kept.


def test_a_series_is_matched_by_label(plain):
    model = build(
        lambda t, u: pd.Series({"b": t[1] + u[0], "a": t[0]}), prior=TWO, observed=pd.Series({"a": 1.0, "b": -2.0})
    )
    assert distance_at(model, [1, -2], [0, 0, 0]) == 0


def test_row_numbers_in_another_order_are_asked_about(plain):
    observed = pd.Series([5.0, 6, 7], [2, 0, 1])
    with pytest.raises(ValueError, match="sort_index.*reset_index"):
        build(lambda theta, u: pd.Series(u), observed=observed)
    for data, u in [(observed.sort_index(), [6, 7, 5]), (observed.reset_index(drop=True), [5, 6, 7])]:
        assert distance_at(build(lambda theta, u: pd.Series(u), observed=data), [0], u) == 0


@pytest.mark.parametrize("summary", [lambda d: d.mean(), lambda d: np.asarray(d).mean(axis=0)])
def test_a_summary_gets_the_table(summary, plain):
    observed = pd.DataFrame({"a": [0.0, 2, 1], "b": [-2.0, -2, -2]})
    model = build(
        lambda t, u: pd.DataFrame({"b": t[1] + u, "a": t[0] + u}), prior=TWO, observed=observed, summary=summary
    )
    assert distance_at(model, [1, -2], [0, 0, 0]) == 0 < distance_at(model, [-2, 1], [0, 0, 0])


@pytest.mark.parametrize("observed", [[[0.5, 0.5]], np.empty((0, 2)), []])
@pytest.mark.slow
def test_a_number_of_rows_is_data(observed):
    def points(theta, rng):
        return rng.random((rng.poisson(theta[0]), 2))

    model = Model.from_simulator(points, prior={"rate": stats.gamma(2, scale=2)}, observed=observed, summary=len)
    fit = run("abc_smc", model, tolerance=0)
    assert model.compiled and abs(fit.mean() - (2 + len(observed)) / 1.5) < 5 * fit.mcse()


def test_transposed_data_are_refused(plain):
    options = {"latent": 6, "distance": lambda x, y: np.abs(x.ravel() - y.ravel()).sum()}
    with pytest.raises(ValueError, match="transpose"):
        build(lambda theta, u: u.reshape(2, 3), observed=np.ones((3, 2)), **options)
    assert (
        distance_at(build(lambda theta, u: u.reshape(2, 3), observed=np.ones((3, 2)).T, **options), [0], [1] * 6) == 0
    )


@pytest.mark.parametrize(
    "distance", [lambda x, y, scale: abs(x - y).sum() / scale, lambda x, y, scale: abs(x - y).sum() * scale]
)
def test_a_third_argument_that_is_no_cutoff(distance, plain):
    with pytest.raises(ValueError, match=r"args=\{'scale'"):
        build(shift, distance=distance)
    assert distance_at(build(shift, distance=distance, args={"scale": 1.0}), [0], [0, 0, 0]) == pytest.approx(Y.sum())


@pytest.mark.slow
def test_censored_outputs_reach_the_summary():
    model = build(
        lambda theta, u: np.where(theta[0] + u < 2, theta[0] + u, np.nan), observed=[1, np.nan, 0], summary=np.nanmean
    )
    assert model.compiled and distance_at(model, [0], [5, 1.5, -0.5]) == 0


def test_gaps_in_a_table_need_a_summary_that_skips_them(plain):
    options = {"observed": [[1, np.nan], [3, 4]], "latent": 4, "missing": "skip"}
    with pytest.raises(ValueError, match="np.nanmean"):
        build(lambda theta, u: u.reshape(2, 2), summary=lambda x: x.mean(axis=0), **options)
    model = build(lambda theta, u: u.reshape(2, 2), summary=lambda x: np.nanmean(x, axis=0), **options)
    assert distance_at(model, [0], [2, 99, 2, 4]) == 0


# The prior does not come back as the answer.


def wide_and_narrow(theta, u):
    return np.array([1e4 * (theta[0] + 0.1 * u[0]), theta[1] + 0.1 * u[1]])


@pytest.mark.slow
def test_a_small_output_must_be_resolved_before_a_run_has_settled():
    options = {"prior": {"a": stats.norm(), "b": stats.norm()}, "observed": [1e4, -1], "latent": 2}
    for seed in range(3):
        with pytest.warns(ABCWarning, match="before the posterior had settled"):
            abc_smc(Model(wide_and_narrow, **options), max_simulations=5e6, seed=seed, progress=False)
    fit = abc_smc(Model(wide_and_narrow, scale="auto", **options), **QUIET)
    assert fit.stop_reason == "settled" and np.allclose([fit.mean()[1], fit.std()[1]], [-0.99, 0.1], atol=0.025)


def test_a_slow_simulator_gets_sizes_that_suit_the_budget_and_a_warning(plain):
    model = build(lambda theta, u: time.sleep(0.001) or theta[0] + u)
    with pytest.warns(ABCWarning) as caught:
        fit = smc2(model, max_seconds=1, **QUIET)
    assert len(fit.theta) < 50 and "before the posterior had settled" in str(caught[0].message)


def test_a_simulator_that_fixes_its_own_seed():
    with pytest.warns(ABCWarning) as caught:
        model = Model.from_simulator(
            lambda theta, rng: np.random.default_rng(0).normal(theta[0], 1, 3), prior=PRIOR, observed=Y
        )
        fit = run("abc_smc", model, tolerance=3, n_theta=100)
    assert "does not depend on rng" in fit.warnings[-1] and any(
        fit.warnings[-1] == str(each.message) for each in caught
    )


# Advice leads somewhere.


def test_a_third_argument_of_a_simulator_is_pointed_to_args():
    with pytest.raises(ValueError, match=r"args=\{'x'"):
        build(lambda t, u, x: t[0] * x + u)


def test_a_name_that_the_prior_lacks_or_that_an_array_has(plain):
    with pytest.raises(RuntimeError, match=r"no parameter 'nu', only \['mu'\]") as caught:
        build(lambda theta, u: theta["nu"] + u)
    assert "NaN" not in str(caught.value)
    with pytest.raises(ValueError, match=r"write theta\['mean'\]"):
        build(lambda theta, u: theta.mean + u, prior={"mean": stats.norm()})
    with pytest.warns(ABCWarning, match=r"write theta\['size'\]"):
        assert output_at(build(lambda theta, u: theta.size + u, prior={"size": stats.norm()}), [5])[0] == 1
    assert (
        output_at(build(lambda theta, u: theta["mean"] + theta.mean() + u, prior={"mean": stats.norm()}), [5])[0] == 10
    )


def fails_for_some(theta, u):
    if theta[0] < 0:
        return np.nan
    return {"row": theta[0] + u[:2], "one": u[2]}


@pytest.mark.slow
def test_one_nan_stands_for_any_output():
    model = build(fails_for_some, observed={"row": Y[:2], "one": 0})
    with pytest.warns(ABCWarning, match="count as misses"):
        assert model.compiled and run("abc_smc", model, tolerance=2).theta.min() > 0


@pytest.mark.slow
def test_with_numbas_jit_disabled_the_model_is_plain_python():
    script = """
from support import *
seen = []
model = Model(lambda theta, u: seen.append(1) or theta[0] + u, prior=PRIOR, observed=Y, latent=3)
fit = run("abc_smc", model, tolerance=2)
assert not normal_mean().compiled and len(seen) > fit.n_simulations
assert abs(fit.mean() - normal_exact(2)[0]) < 5 * fit.mcse()
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], env=environment, check=True)


def test_the_same_functions_are_not_compiled_twice():
    def model(offset):
        return build(lambda theta, u, offset: theta[0] + u + offset, observed=Y + offset, args={"offset": offset})

    assert model(1.0).compiled
    with event.install_recorder("numba:compile") as recorder:
        assert model(2.0).compiled
    assert not recorder.buffer
