"""Summaries, plots, ArviZ, calibration and model choice."""

from dataclasses import replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import PRIOR, SAMPLERS, Y, normal_mean, run, shift

from reabc_nb import ABCWarning, Model, abc_smc, tools
from reabc_nb.results._fit import origin_of


@cache
def fitted(sampler="smc2"):
    return run(sampler, normal_mean(), tolerance=1)


def weighted():
    return replace(fitted(), theta=np.arange(1000.0)[:, None] % 2, weights=np.tile([0.0002, 0.0018], 500))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_everything_respects_the_weights():
    fit = weighted()
    assert (fit.mean(), fit.std()) == (pytest.approx(0.9), pytest.approx(0.3))
    assert fit.quantile([0.05, 0.15]).tolist() == [[0], [1]]
    assert fit.sample(10_000, seed=1).mean() == pytest.approx(0.9, abs=0.015)
    assert float(fit.to_arviz().posterior["mu"].mean()) == pytest.approx(0.9, abs=0.21)
    assert fit.plot()[0, 0].patches[0].get_data().values == pytest.approx([0.1, 0.9])
    assert tools.posterior_predictive(normal_mean(), fit, 3000, seed=1).mean() == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_plot_draws_on_the_axes_given(sampler):
    fit, (_, axes) = fitted(sampler), plt.subplots(1, 9)
    returned = [
        fit.plot(axes[0]),
        tools.plot_fits([fit, fitted()], axes[1]),
        tools.plot_schedule(fit, axes[2]),
        tools.plot_convergence(fit, axes[3]),
        tools.plot_predictive(normal_mean(), fit, axes[4]),
        tools.plot_diagnostics(fit, axes[5:]),
    ]
    assert [ax for each in returned for ax in np.ravel(each)] == list(axes)
    assert all(ax.has_data() for ax in axes[:8]) and len(plt.get_fignums()) == 1


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", r"$\nonsense{$", "_hidden", "σ & τ"])
def test_names_stay_text(name):
    fit = replace(fitted(), names=[name])
    for html in (fit._repr_html_(), tools.compare_models({name: fit, "other": fit})._repr_html_()):
        assert "<script>" not in html and r"$\n" not in html and " & " not in html
    assert name in fit.summary()
    for axes in (fit.plot(), tools.plot_convergence(fit), tools.plot_fits({name: fit})):
        np.ravel(axes)[0].figure.canvas.draw()
    assert axes[0].get_legend().get_texts()[0].get_text().replace(r"\$", "$") == name


def test_the_progress_bar_shows_the_state_of_the_run(capsys):
    run("smc2", normal_mean(), tolerance=1, progress=True)
    shown = capsys.readouterr().err
    assert all(part in shown for part in ("100%", "ε=1", "ESS=", "acceptance="))


@pytest.mark.slow
def test_calibration_finds_a_sampler_that_is_too_sure():
    def too_sure(model, **options):
        fit = abc_smc(model, **options)
        return replace(fit, theta=fit.mean() + (fit.theta - fit.mean()) / 4)

    options = {"runs": 150, "tolerance": 1, "n_theta": 600, "seed": 1, "progress": False}
    right, wrong = (tools.calibrate(normal_mean(), sampler, **options) for sampler in (abc_smc, too_sure))
    assert right.p_values() > 1e-3 > wrong.p_values()


def test_no_probability_is_given_where_the_errors_exceed_the_gap():
    noisy = replace(fitted(), _origin=origin_of(fitted()) | {"evidence_error": 15.0})
    with pytest.warns(ABCWarning, match="less trustworthy"):
        comparison = tools.compare_models([noisy, replace(noisy, log_evidence=noisy.log_evidence - 17)])
    assert np.isnan(comparison.probabilities).all() and "?" in comparison.summary()


def test_model_probabilities():
    fits = {"a": fitted(), "b": replace(fitted(), log_evidence=fitted().log_evidence - np.log(3))}
    assert tools.compare_models(fits).bayes_factors == pytest.approx([1, 1 / 3])
    assert tools.compare_models(fits).probabilities == pytest.approx([0.75, 0.25])
    assert tools.compare_models(fits, prior=[1, 3]).probabilities == pytest.approx([0.5, 0.5])
    with pytest.warns(ABCWarning, match="gave warnings"):
        tools.compare_models([fitted(), replace(fitted(), warnings=["Too few particles"])])


def test_fits_that_cannot_be_compared_are_refused():
    others = {
        "data": run("smc2", normal_mean().with_observed(Y + 1), tolerance=1),
        "kernel": run("smc2", normal_mean("gaussian"), tolerance=1),
        "tolerance": run("smc2", normal_mean(), tolerance=2),
        "distance": run("smc2", Model(shift, prior=PRIOR, observed=Y, latent=3, summary=np.sort), tolerance=1),
        "no evidence": fitted("abc_mcmc"),
    }
    for cause, other in others.items():
        with pytest.raises(ValueError, match=cause):
            tools.compare_models([fitted(), other])


def test_a_fit_by_abc_has_no_one_step_ahead_checks():
    with pytest.raises(ValueError, match="conditioned on all its data"):
        tools.one_step_ahead(fitted())
