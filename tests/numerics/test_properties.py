"""Properties of weights, resampling, the tolerance search and the save format."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import logsumexp

from reabc_nb import Fit
from reabc_nb.numerics._weights import count_offspring, effective_size, normalise, resample, reweigh
from reabc_nb.smc._adaptation import judge_step, next_tolerance

quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)
log_weights = arrays(float, st.integers(1, 30), elements=st.floats(-800, 800) | st.just(-np.inf)).filter(
    lambda x: x.max() > -np.inf
)
keys = st.integers(-(2**63), 2**63 - 1)


@quick
@given(log_weights)
def test_normalising(logs):
    weights, total = normalise(logs)
    assert weights.sum() == pytest.approx(1) and total == pytest.approx(logsumexp(logs), abs=1e-9)
    assert 1 - 1e-9 <= effective_size(weights) <= len(logs) + 1e-9


@quick
@given(arrays(float, 12, elements=st.floats(0, 50)), st.floats(0.01, 30), st.floats(1.01, 10), st.booleans())
def test_reweighting_in_two_steps_gives_the_mean_kernel(distances, low, factor, gaussian):
    weights = np.full(12, 1 / 12)
    total = reweigh(distances, weights, np.inf, low * factor, gaussian)
    total += reweigh(distances, weights, low * factor, low, gaussian)
    scores = -0.5 * (distances / low) ** 2 if gaussian else np.where(distances <= low, 0, -np.inf)
    assert total == pytest.approx(np.logaddexp.reduce(scores) - np.log(12), abs=1e-6)


@quick
@given(log_weights, st.booleans(), keys)
def test_resampling(logs, multinomial, key):
    weights, n = normalise(logs)[0], len(logs)
    ancestors = resample(weights, multinomial, key)
    counts = np.bincount(ancestors, minlength=n)
    assert np.array_equal(counts, count_offspring(weights, n, multinomial, key))
    assert (weights[ancestors] > 0).all() and np.array_equal(ancestors[ancestors], ancestors)
    assert multinomial or (np.abs(counts - n * weights) < 1 + 1e-9).all()


@pytest.mark.parametrize("multinomial", [False, True])
def test_resampling_is_unbiased(multinomial):
    weights = np.array([0.05, 0.5, 0, 0.33, 0.12])
    counts = np.array([count_offspring(weights, 5, multinomial, key) for key in range(20_000)])
    assert np.all(np.abs(counts.mean(axis=0) - 5 * weights) <= 4.5 * counts.std(axis=0) / 20_000**0.5)


@quick
@given(
    arrays(float, (4, 5), elements=st.floats(0, 10) | st.integers(0, 3).map(float)),
    st.floats(0.01, 9),
    st.booleans(),
    st.tuples(st.floats(0.1, 0.99), st.floats(0, 0.9)),
)
def test_the_next_tolerance_falls_spares_someone_and_meets_the_rule_if_it_can(distances, target, gaussian, least):
    table = (distances, np.full((4, 5), 0.2), np.full(4, 0.25))
    new = next_tolerance(*table, 11.0, target, gaussian, least)
    assert target <= new < 11 and (gaussian or distances.min() <= new)
    meets = np.all(np.array(judge_step(*table, distances.min(), 11.0, new, gaussian)) >= np.array(least) - 1e-6)
    assert meets or (new > 10.9 if gaussian else len(np.unique(distances[distances > new])) <= 1)


@quick
@given(
    st.lists(st.text(), min_size=2, max_size=2),
    arrays(float, (3, 2)),
    st.floats(),
    st.integers(0, 2**80),
    st.lists(st.text()),
)
def test_saving_loses_nothing(tmp_path_factory, names, theta, log_evidence, seed, warnings):
    fit, path = Fit.load(Path(__file__).parents[1] / "formats/v1_fit.npz"), tmp_path_factory.getbasetemp() / "any name"
    fit = replace(fit, names=names, theta=theta, log_evidence=log_evidence, seed=seed, warnings=warnings)
    fit.save(path)
    for name, value in vars(Fit.load(path)).items():
        assert (
            value.tobytes() == vars(fit)[name].tobytes()
            if isinstance(value, np.ndarray)
            else repr(value) == repr(vars(fit)[name])
        )
