"""Files written by a release keep opening. Add to `formats/` for a new version; never rewrite what is there."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, SMC, Y, assert_true, normal_exact, normal_mean, run

from reabc_nb import Fit, Model, infer
from reabc_nb.results import _files
from reabc_nb.tools import compare_models

FORMATS = Path(__file__).parents[1] / "formats"


def test_a_version_1_fit_opens_whole():
    fit = Fit.load(FORMATS / "v1_fit.npz")
    with np.load(FORMATS / "v1_fit.npz", allow_pickle=False) as raw:
        for name in set(raw.files) - {"header"}:
            assert np.asarray(getattr(fit, name)).tobytes() == raw[name].tobytes()
        assert json.loads(raw["header"].tobytes())["version"] == 1
    assert (fit.names, fit.sampler, fit.tolerance, fit.stop_reason, fit.seed) == (["mu"], "smc2", 2, "tolerance", 1)
    assert "mu" in fit.summary()


@pytest.mark.parametrize("sampler", SMC)
def test_a_version_1_checkpoint_resumes(sampler, tmp_path):
    path = shutil.copy(FORMATS / f"v1_checkpoint_{sampler}.npz", tmp_path)
    with np.load(path) as raw:
        history = raw["history"]
    fit = run(
        sampler, normal_mean(), tolerance=1, n_theta=120, checkpoint=path, **({"n_u": 8} if sampler == "smc2" else {})
    )
    assert fit.history[: len(history)].tobytes() == history.tobytes()
    assert fit.tolerance == 1 and abs(fit.mean() - normal_exact(1)[0]) < 5 * fit.mcse()


def test_other_files_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="checkpoint, not a fit"):
        Fit.load(FORMATS / "v1_checkpoint_smc2.npz")
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="damaged"):
        Fit.load(tmp_path / "pickled.npz")
    monkeypatch.setattr(_files, "VERSION", 0)
    with pytest.raises(ValueError, match="upgrade"):
        Fit.load(FORMATS / "v1_fit.npz")


@pytest.mark.parametrize("sampler", SMC)
def test_a_version_1_checkpoint_of_a_black_box_resumes_by_the_same_call(sampler, tmp_path):
    path = shutil.copy(FORMATS / f"v1_black_box_{sampler}.npz", tmp_path)
    with np.load(path) as raw:
        history = raw["history"]
    model = Model.from_simulator(lambda theta, rng: rng.normal(theta[0], 1, 3), prior=PRIOR, observed=Y)
    for tolerance in (1.5, 1):  # the second call finds it saved in today's format
        fit = run(
            sampler,
            model,
            tolerance=tolerance,
            n_theta=120,
            checkpoint=path,
            **({"n_u": 8} if sampler == "smc2" else {}),
        )
    assert fit.history[: len(history)].tobytes() == history.tobytes()
    assert fit.tolerance == 1 and abs(fit.mean() - normal_exact(1)[0]) < 5 * fit.mcse()


def test_a_version_1_fit_can_be_compared_with_a_new_one():
    fits = [Fit.load(FORMATS / "v1_fit.npz"), run("smc2", normal_mean(), tolerance=2)]
    assert compare_models(fits).probabilities == pytest.approx([0.5, 0.5], abs=0.1)


def test_a_version_2_fit_opens_whole():
    fit = Fit.load(FORMATS / "v2_fit.npz")
    assert (fit.names, fit.stop_reason, fit.scale.shape) == (["beta[0]", "beta[1]"], "posterior", (6,))
    assert fit.log_evidence_density == pytest.approx(-35.6, abs=1) and "1 missing value" in fit.summary()
    assert fit.to_arviz().observed_data["weight"].values.tolist() == [-4000, 12_000, 7000]


def test_a_version_2_checkpoint_of_infer_resumes(tmp_path):
    path = shutil.copy(FORMATS / "v2_checkpoint_infer.npz", tmp_path)
    with np.load(path) as raw:
        tolerances = raw["history"]["tolerance"]
    fit = infer(lambda theta, rng: rng.normal(theta[0], 1, 3), prior=PRIOR, observed=Y, checkpoint=path, progress=False)
    assert len(tolerances) and np.array_equal(fit.history["tolerance"][: len(tolerances)], tolerances)
    assert_true(fit, Y.sum() / 3.25, 3.25**-0.5)


def test_a_checkpoint_of_infer_is_refused_in_words_when_the_same_draws_are_made_elsewhere(tmp_path):
    def in_a_loop(theta, rng):
        x = np.empty(3)
        for i in range(3):
            x[i] = theta[0] + rng.normal()
        return x

    path = shutil.copy(FORMATS / "v2_checkpoint_infer.npz", tmp_path)
    with pytest.raises(ValueError, match="different places for its draws"):
        infer(in_a_loop, prior=PRIOR, observed=Y, checkpoint=path, progress=False)


def walk(mu, rng, n):
    level = mu + np.cumsum(rng.normal(0, 0.5, n))
    return {"y": rng.normal(level), "level": level}


WALK = {"simulator": walk, "prior": PRIOR, "observed": {"y": Y}, "args": {"n": 3}}
LEVELS = 4 + 0.25 * np.minimum.outer([1, 2, 3], [1, 2, 3])  # their prior covariance
GAIN = np.linalg.inv(LEVELS + np.eye(3))
WALK_POSTERIOR = 4 * GAIN.sum(axis=0) @ Y, np.sqrt(4 - 16 * GAIN.sum())


@pytest.mark.parametrize("version", [3, 4])
def test_a_fit_opens_with_its_hidden_draws(version):
    assert_true(fit := Fit.load(FORMATS / f"v{version}_fit.npz"), *WALK_POSTERIOR)
    runs = fit.simulate(1000, args={"n": 4}, seed=0, model=Model.from_simulator(**WALK))
    np.testing.assert_allclose(runs["y"][:, :3], [Y] * 1000)
    assert np.all(np.abs(runs["level"][:, :3].mean(axis=0) - LEVELS @ GAIN @ Y) < 5 * 0.7 / np.sqrt(300))


MIXING = np.random.default_rng(3).normal(size=(30, 12))


def factors(size, rng):
    z = size * rng.standard_normal(12)
    return rng.normal(MIXING @ z, 0.5)


def test_a_version_3_hamiltonian_fit_finds_its_hidden_draws_after_the_simulator_has_moved():
    """It was saved with the simulator on other lines. Its draws are refused by a simulator that makes others."""
    y, fit = factors(1.0, np.random.default_rng(4)), Fit.load(FORMATS / "v3_fit_hamiltonian.npz")
    problem = {"prior": {"size": stats.halfnorm(0, 2)}, "observed": y}
    z = fit.simulate(500, keep=["z"], seed=0, model=Model.from_simulator(factors, **problem))["z"]
    assert np.abs(z.mean(axis=0) - np.linalg.lstsq(MIXING, y, rcond=None)[0]).max() < 0.1

    def others(size, rng):
        return rng.normal(MIXING @ rng.normal(0, size, 12), 0.5)

    with pytest.raises(ValueError, match="makes other hidden draws"):
        fit.simulate(1, model=Model.from_simulator(others, **problem))


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_fit_says_that_it_has_no_draws(version):
    with pytest.raises(ValueError, match="no draws to replay"):
        Fit.load(FORMATS / f"v{version}_fit.npz").simulate(1, model=normal_mean())


@pytest.mark.parametrize("route", ["filter", "climbing"])
@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_of_a_conditioned_fit_resumes(version, route, tmp_path):
    path = shutil.copy(FORMATS / f"v{version}_checkpoint_{route}.npz", tmp_path)
    with np.load(path) as raw:
        means = raw["history"]["mean"]
    plain = {"simulator": lambda theta, rng: rng.normal(theta[0], 1, 3), "prior": PRIOR, "observed": Y}
    problem, exact = (WALK, WALK_POSTERIOR) if route == "filter" else (plain, (Y.sum() / 3.25, 3.25**-0.5))
    assert_true(fit := infer(**problem, checkpoint=path, progress=False), *exact)
    assert len(means) and np.array_equal(fit.history["mean"][: len(means)], means)
