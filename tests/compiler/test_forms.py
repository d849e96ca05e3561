"""Every way of writing one model and its data gives the same posterior."""

import math
from collections import namedtuple
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_true, distance_at, from_text, run, slow

from reabc_nb import Fit, Model, infer, tools
from reabc_nb.core._model import program_of

DOSE = np.array([1.0, 2.0, 3.0])
LEVEL, WEIGHT = np.array([0.9, np.nan, 2.4]), np.array([-4.0, 12.0, 7.0])
ROWS = ["mon", "tue", "wed"]
PRIOR = {"a": stats.norm(0, 1), "b": stats.norm(0, 1)}
Pair = namedtuple("Pair", "level weight")

PARAMETERS = {
    "index": ("theta, {}", "a, b = theta[0], theta[1]"),
    "key": ("theta, {}", "a, b = theta['a'], theta['b']"),
    "attribute": ("p, {}", "a, b = p.a, np.sum(p) - p[0]"),
    "unpacked": ("theta, {}", "a, b = theta"),
    "named": ("b, a, {}", "pass"),
    "source first": ("{}, a, b", "pass"),
    "vector": ("theta, {}", "a, b = theta['beta'][0], theta.beta[1]"),
    "named vector": ("beta, {}", "a, b = beta[0], beta[1]"),
}
SOURCES = {"u": "noise = u", "rng": "noise = rng.standard_normal(6)"}
COVARIATES = {
    "global": ("", "dose = np.array([1.0, 2.0, 3.0])", None),
    "array": (", dose", "pass", {"dose": DOSE}),
    "list": (", dose, unit", "dose = dose * unit", {"dose": [2, 4, 6], "unit": 0.5}),
    "table": (", table", "dose = np.asarray(table['dose'])", {"table": pd.DataFrame({"dose": DOSE, "other": 1})}),
}
OUTPUTS = {  # the expression, and whether it has labels
    "tuple": ("level, weight", False),
    "dict": ("{'weight': weight, 'level': level}", True),
    "dict()": ("dict(level=level, weight=weight)", True),
    "named tuple": ("Pair(level, weight)", True),
    "frame": (f"pd.DataFrame({{'weight': weight, 'level': level}}, {ROWS}).iloc[::-1]", True),
}
DATA = {  # the data, and whether their order differs from the simulator's
    "array": (np.array([LEVEL, WEIGHT]), False),
    "lists": ([[0.9, None, 2.4], list(WEIGHT)], False),
    "masked": ((np.ma.array([0.9, 99, 2.4], mask=[0, 1, 0]), WEIGHT), False),
    "dict": ({"level": LEVEL, "weight": WEIGHT}, False),
    "frame": (pd.DataFrame({"level": pd.array([0.9, pd.NA, 2.4], "Float64"), "weight": WEIGHT}, ROWS), False),
    "reversed dict": ({"weight": WEIGHT, "level": [0.9, pd.NA, 2.4]}, True),
    "reversed frame": (pd.DataFrame({"weight": WEIGHT, "level": LEVEL}, ROWS), True),
}


def model_in(path, parameters, source, covariate, output, data):
    (head, unpack), (more, fetch, args) = PARAMETERS[parameters], COVARIATES[covariate]
    lines = [unpack, fetch, SOURCES[source], "level, weight = a * dose + noise[:3], 10 * (b + noise[3:])"]
    text = f"import pandas as pd\nfrom test_forms import Pair\ndef simulator({head.format(source)}{more}):\n    "
    simulator = from_text(text + "\n    ".join([*lines, f"return {OUTPUTS[output][0]}"]), path)
    prior = {"beta": stats.norm([0, 0], 1)} if "vector" in parameters else PRIOR
    labelled = OUTPUTS[output][1] or isinstance(DATA[data][0], dict | pd.DataFrame)
    options = {"prior": prior, "observed": DATA[data][0], "args": args, "missing": "skip", "kernel": "gaussian"}
    options["scale"] = {"weight": 10, "level": 1} if labelled else [[1] * 3, [10] * 3]
    return Model(simulator, latent=6, **options) if source == "u" else Model.from_simulator(simulator, **options)


def can_be_matched(output, data):
    """Without labels on both sides, the two must be in one order."""
    if output in ("dict", "frame"):
        return "frame" in data or ("dict" in data and output == "dict")
    return OUTPUTS[output][1] or not DATA[data][1]


def some_forms(n):
    """Forms in which each choice comes up in turn, and their combinations are drawn at random."""
    rng, pairs = np.random.default_rng(0), [(x, y) for x in OUTPUTS for y in DATA if can_be_matched(x, y)]
    columns = [np.resize(rng.permutation(len(table)), n) for table in (PARAMETERS, range(3), COVARIATES, pairs)]
    return [(list(PARAMETERS)[p], list(SOURCES)[s % 2], list(COVARIATES)[c], *pairs[d]) for p, s, c, d in zip(*columns)]


COMPILED = [form for form in some_forms(48) if form[3] != "frame"]


def assert_is_the_model(model):
    """The distance is the same function of theta and the noise, so every sampler has the same target."""
    program, rng = program_of(model).reparameterised(), np.random.default_rng(1)
    theta, z = rng.normal(size=(20, 2)), rng.standard_normal((20, 6), np.float32)
    misfits = np.hstack([theta[:, :1] * DOSE + z[:, :3] - LEVEL, theta[:, 1:] + z[:, 3:] - WEIGHT / 10])
    np.testing.assert_allclose(program.distances(theta, z), np.sqrt(np.nansum(misfits**2, axis=1)), rtol=1e-6)
    np.testing.assert_allclose(model.prior.logpdf(theta), stats.norm.logpdf(theta).sum(axis=1))


def exact(tolerance=0.0):
    variance, seen = 1 + tolerance**2, ~np.isnan(LEVEL)
    precisions = 1 + np.array([DOSE[seen] @ DOSE[seen], 3]) / variance
    return np.array([DOSE[seen] @ LEVEL[seen], WEIGHT.sum() / 10]) / variance / precisions, precisions**-0.5


@pytest.mark.parametrize("form", some_forms(48), ids=lambda form: "-".join(form))
def test_every_form_is_the_same_model(form, plain, tmp_path):
    assert_is_the_model(model_in(tmp_path / "form.py", *form))


@pytest.mark.parametrize("form", [*COMPILED[:2], *map(slow, COMPILED[2:12])], ids=lambda form: "-".join(form))
def test_every_form_compiles_to_the_same_posterior(form, tmp_path):
    model = model_in(tmp_path / "form.py", *form)
    assert model.compiled and not program_of(model).refusal
    assert_is_the_model(model)
    fit, (mean, sd) = run("joint_smc", model, tolerance=0.7), exact(0.7)
    assert np.all(np.abs(fit.mean() - mean) < 5 * fit.mcse()) and np.allclose(fit.std(), sd, rtol=0.2)


def patient(beta, rng, dose):
    level = rng.normal(beta[0] * dose, 1)
    return {"level": level, "weight": 1e4 * rng.normal(beta[1], 1, 3)}


@cache
def labelled_fit():
    options = {"prior": {"beta": stats.multivariate_normal([0, 0])}, "args": {"dose": DOSE}}
    options["observed"] = pd.DataFrame({"weight": 1e3 * WEIGHT, "level": LEVEL}, ROWS)
    return Model.from_simulator(patient, missing="skip", **options), infer(
        patient, seed=1, condition=False, max_simulations=20_000, progress=False, **options
    )


@pytest.mark.slow
def test_infer_skips_gaps_and_needs_no_common_units(tmp_path):
    fit = labelled_fit()[1]
    assert_true(fit, *exact())
    assert "1 missing value." in fit.summary()
    seen = [0, 2]
    evidence = stats.multivariate_normal(cov=np.outer(DOSE[seen], DOSE[seen]) + np.eye(2)).logpdf(LEVEL[seen])
    evidence += stats.multivariate_normal(cov=1e8 * (1 + np.eye(3))).logpdf(1e3 * WEIGHT)
    assert fit.log_evidence_density == pytest.approx(evidence, abs=0.6)
    fit.save(tmp_path / "fit")
    loaded = Fit.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()


@pytest.mark.slow
def test_labels_carry_through():
    model, fit = labelled_fit()
    table, data = fit.to_dataframe(), fit.to_arviz()
    assert list(table) == fit.names == ["beta[0]", "beta[1]"] and np.allclose(table.mean(), fit.mean(), 0, fit.mcse())
    assert data.posterior["beta"].shape[2:] == (2,) and data.observed_data["weight"].sel(weight_index="tue") == 12_000
    predicted = tools.posterior_predictive(model, fit, 300, seed=1)
    assert predicted["level"].mean(axis=0) == pytest.approx(fit.mean()[0] * DOSE, abs=0.3)
    axes = tools.plot_predictive(model, fit)
    assert [ax.get_title() for ax in axes] == ["level", "weight"]
    assert [label.get_text() for label in axes[1].get_xticklabels()] == ROWS
    assert np.array_equal(axes[1].lines[-1].get_ydata(), 1e3 * WEIGHT)
    plt.close("all")


def test_predictions_of_a_table_are_in_the_datas_order(plain, tmp_path):
    model = model_in(tmp_path / "form.py", "index", "u", "array", "frame", "frame")
    fit = labelled_fit()[1]
    fit = Fit(**vars(fit) | {"names": ["a", "b"], "theta": 0 * fit.theta + [100, 0]})
    assert tools.posterior_predictive(model, fit, 50, seed=1).mean(axis=0) == pytest.approx(
        np.outer(DOSE, [100, 0]), abs=6
    )
    assert [label.get_text() for label in tools.plot_predictive(model, fit).get_xticklabels()] == ["level", "weight"]
    plt.close("all")


def test_new_args_and_data_of_another_length_are_not_compiled_again():
    from numba.core import event

    model = labelled_fit()[0]
    assert model.compiled
    with event.install_recorder("numba:compile") as recorder:
        other = model.with_observed({"level": np.arange(5.0), "weight": WEIGHT}, args={"dose": np.arange(5.0)})
        distances = program_of(other).distances(np.array([[1e6, 0.0]]), np.zeros((1, 3), np.float32))
    assert not recorder.buffer and distances == pytest.approx(1e6 * 30**0.5, rel=1e-3)


@pytest.mark.slow
def test_scales_enter_the_evidence_and_the_comparison():
    def fitted(scale, sd=1):
        prior = {"a": stats.norm(0, sd), "b": stats.norm(0, 1)}
        model = Model(wide_and_narrow, prior=prior, observed=[1e4, -1], latent=2, scale=scale, kernel="gaussian")
        return run("joint_smc", model, tolerance=0.1, n_theta=2000)

    first = fitted("auto")
    noise = np.sqrt(np.array([2e8, 2]) + (0.1 * first.scale) ** 2)
    assert first.log_evidence_density == pytest.approx(stats.norm(0, noise).logpdf([1e4, -1]).sum(), abs=0.3)
    with pytest.raises(ValueError, match="scale=first_fit.scale"):
        tools.compare_models([first, fitted("auto", 5)])
    factor = stats.norm(0, np.hypot(noise[0], 24**0.5 * 1e4)).pdf(1e4) / stats.norm(0, noise[0]).pdf(1e4)
    assert tools.compare_models([first, fitted(first.scale, 5)]).bayes_factors[1] == pytest.approx(factor, rel=0.4)


def wide_and_narrow(theta, u):
    return np.array([1e4 * (theta[0] + u[0]), theta[1] + u[1]])


@pytest.mark.slow
def test_parts_of_different_lengths_with_a_summary_and_a_distance_that_take_args():
    def simulate(n, u, power):
        return {"row": n * u[:2] ** power, "count": n, "one": u[2]}

    def summary(x, weight):
        return weight * x["row"].sum(), x["count"] + x["one"] * np.ones(2)

    def distance(x, y, cutoff, weight):
        return abs(x[0] - y[0]) + weight * abs(x[1] - y[1]).sum()

    model = Model(
        simulate,
        prior={"n": stats.poisson(3)},
        observed={"one": 1, "count": 2, "row": [np.nan, 4]},
        latent=3,
        **{"summary": summary, "distance": distance, "args": {"power": 2, "weight": 10.0}, "missing": "skip"},
    )
    assert model.compiled and distance_at(model, [3], [100, 2, 1]) == (120 - 40) + 10 * 2


def test_a_partial_and_keywords(plain):
    def simulate(u, gain, **parameters):
        return gain * parameters["a"] + parameters["b"] * u

    assert distance_at(Model(partial(simulate, gain=3), prior=PRIOR, observed=[0], latent=1), [1, 2], [4]) == 11
    unpacked = Model(lambda theta, u: simulate(u, 3, **theta), prior=PRIOR, observed=[0], latent=1)
    assert distance_at(unpacked, [1, 2], [4]) == 11


@pytest.mark.parametrize("simulate", [lambda a, u: a[0] + u, lambda a, u: math.fabs(a) + u, lambda u, a: a + u])
def test_a_single_named_parameter_may_be_wanted_as_a_number_or_as_the_array(simulate):
    model = Model(simulate, prior={"a": stats.norm()}, observed=[0], latent=1)
    assert model.compiled and distance_at(model, [1], [4]) == 5


def test_a_covariate_follows_the_datas_labels(plain):
    dose, observed = pd.Series(DOSE, ROWS), pd.Series(DOSE, ROWS).iloc[::-1]
    model = Model(
        lambda a, u, dose: a * dose.to_numpy() + u,
        prior={"a": stats.norm()},
        observed=observed,
        latent=3,
        args={"dose": dose},
    )
    assert distance_at(model, [1], [0, 0, 0]) == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"observed": pd.DataFrame({"level": LEVEL, "weight": ROWS})}, "column 'weight'"),
        (
            {"observed": pd.DataFrame({"level": pd.date_range("2020", periods=3), "weight": WEIGHT})},
            "column 'level'.*dates",
        ),
        ({"observed": {"level": LEVEL, "wieght": WEIGHT}}, r"\['weight'\] only in the simulation, and \['wieght'\]"),
        ({"observed": {"level": LEVEL, "weight": WEIGHT[:2]}}, "part 'weight'.*must match"),
        ({"observed": np.ones(6)}, "2 parts"),
        ({"missing": None}, "index 1 of part 'level'.*missing='skip'"),
        ({"missing": "drop"}, "missing"),
        ({"args": {}}, r"args=\{'dose'"),
        ({"args": {"dose": DOSE, "does": 1}}, "'does'"),
        ({"args": {"dose": DOSE, "beta": 1}}, "both"),
        ({"args": [DOSE]}, "args must be a dict"),
        ({"scale": {"level": 1}}, "scale.*weight"),
        ({"scale": [1, 2, 3]}, "scale"),
        ({"scale": 0}, "positive"),
        ({"scale": "mad"}, "scale"),
        ({"scale": 1, "distance": lambda x, y: 0.0}, "divide inside"),
    ],
)
def test_bad_forms(change, cause, plain):
    options = {
        "prior": {"beta": stats.norm([0, 0])},
        "observed": DATA["dict"][0],
        "args": {"dose": DOSE},
        "missing": "skip",
    }
    with pytest.raises((TypeError, ValueError), match=cause):
        Model.from_simulator(patient, **options | change)
