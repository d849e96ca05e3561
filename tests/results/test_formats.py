"""Files written by a release keep opening. Add to `formats/` for a new version; never rewrite what is there."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, SMC, Y, assert_true, normal_exact, normal_mean, on_grid, run, shift, slow

from reabc_nb import Fit, Model, infer
from reabc_nb.results import _files
from reabc_nb.tools import compare_models

FORMATS = Path(__file__).parents[1] / "formats"
POSTERIOR = Y.sum() / 3.25, 3.25**-0.5


def three(theta, rng):
    return rng.normal(theta[0], 1, 3)


def by_scipy(theta, rng):
    return stats.norm(theta[0], 1).rvs(3, random_state=rng)


@cache
def traced(simulator):
    return Model.from_simulator(simulator, prior=PRIOR, observed=Y)


def copy_of(name, folder):
    """A copy of a checkpoint, and the means in its history."""
    path = shutil.copy(FORMATS / f"{name}.npz", folder)
    with np.load(path) as raw:
        return path, raw["history"]["mean"]


def assert_continued(fit, means):
    assert len(means) and np.array_equal(fit.history["mean"][: len(means)], means, equal_nan=True)


@pytest.mark.parametrize("path", sorted(FORMATS.glob("v?_fit*")), ids=lambda path: path.stem)
def test_a_fit_opens_whole(path, tmp_path):
    Fit.load(path).save(tmp_path / "again")
    fit = Fit.load(tmp_path / "again")
    with np.load(path, allow_pickle=False) as raw:
        for name in raw.files:
            if name != "header" and not name.startswith("draws."):
                assert np.asarray(getattr(fit, name)).tobytes() == raw[name].tobytes()
        header = json.loads(raw["header"].tobytes())
    assert header["version"] == int(path.name[1])
    for name in ("names", "sampler", "kernel", "n_simulations", "stop_reason", "seed", "chains", "warnings"):
        assert getattr(fit, name) == header[name]
    assert fit.names[0] in fit.summary()


def test_a_version_2_fit_keeps_what_it_knew_of_its_data():
    fit = Fit.load(FORMATS / "v2_fit.npz")
    assert fit.scale.shape == (6,) and "1 missing value" in fit.summary()
    assert fit.log_evidence_density == pytest.approx(-35.6, abs=1)
    assert fit.to_arviz().observed_data["weight"].values.tolist() == [-4000, 12_000, 7000]


def test_a_version_1_fit_can_be_compared_with_a_new_one():
    fits = [Fit.load(FORMATS / "v1_fit.npz"), run("smc2", normal_mean(), tolerance=2)]
    assert compare_models(fits).probabilities == pytest.approx([0.5, 0.5], abs=0.1)


def test_other_files_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="checkpoint, not a fit"):
        Fit.load(FORMATS / "v1_checkpoint_smc2.npz")
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="damaged"):
        Fit.load(tmp_path / "pickled.npz")
    monkeypatch.setattr(_files, "VERSION", 0)
    with pytest.raises(ValueError, match="upgrade"):
        Fit.load(FORMATS / "v1_fit.npz")


@pytest.mark.parametrize(
    "name, sampler, simulator",
    [
        *[("v1_checkpoint", sampler, None) for sampler in SMC],
        *[("v1_black_box", sampler, three) for sampler in SMC],
        ("v3_traced", "smc2", three),
        ("v3_traced", "joint_smc", three),
        slow("v3_twin", "joint_smc", by_scipy),
    ],
)
def test_a_checkpoint_of_the_papers_samplers_resumes(name, sampler, simulator, tmp_path):
    path, means = copy_of(f"{name}_{sampler}", tmp_path)
    model = traced(simulator) if simulator else normal_mean()
    sizes = {"n_theta": 120, "n_u": 8} if sampler == "smc2" else {"n_theta": 120}
    for tolerance in (1.5, 1):  # the second call finds it saved in today's format
        fit = run(sampler, model, tolerance=tolerance, checkpoint=path, **sizes)
    assert_continued(fit, means)
    assert fit.tolerance == 1 and abs(fit.mean() - normal_exact(1)[0]) < 5 * fit.mcse()


def walk(mu, rng, n):
    level = mu + np.cumsum(rng.normal(0, 0.5, n))
    return {"y": rng.normal(level), "level": level}


WALK = {"simulator": walk, "prior": PRIOR, "observed": {"y": Y}, "args": {"n": 3}}
LEVELS = 4 + 0.25 * np.minimum.outer([1, 2, 3], [1, 2, 3])  # their prior covariance
GAIN = np.linalg.inv(LEVELS + np.eye(3))
WALK_POSTERIOR = 4 * GAIN.sum(axis=0) @ Y, np.sqrt(4 - 16 * GAIN.sum())
MIXING = np.random.default_rng(3).normal(size=(30, 12))


@cache
def walk_model():
    return Model.from_simulator(**WALK)


def factors(size, rng):
    z = size * rng.standard_normal(12)
    return rng.normal(MIXING @ z, 0.5)


FACTORS = {"prior": {"size": stats.halfnorm(0, 2)}, "observed": factors(1.0, np.random.default_rng(4))}


def factors_posterior():
    sizes = np.arange(0.3, 4, 0.02)
    covariances = [size**2 * MIXING @ MIXING.T + 0.25 * np.eye(30) for size in sizes]
    heights = [stats.multivariate_normal.pdf(FACTORS["observed"], cov=cov) for cov in covariances]
    return on_grid(sizes, FACTORS["prior"]["size"].pdf(sizes) * heights)[:2]


THREE = {"prior": PRIOR, "observed": Y}


@pytest.mark.parametrize(
    "name, call, exact",
    [
        ("v3_checkpoint_filter", WALK, WALK_POSTERIOR),
        ("v3_checkpoint_climbing", THREE | {"simulator": three}, POSTERIOR),
        ("v4_checkpoint_filter", WALK, WALK_POSTERIOR),
        ("v4_checkpoint_climbing", THREE | {"simulator": three}, POSTERIOR),
        slow("v3_checkpoint_hamiltonian", FACTORS | {"simulator": factors}, factors_posterior()),
    ],
)
def test_a_checkpoint_of_a_conditioned_fit_resumes(name, call, exact, tmp_path):
    path, means = copy_of(name, tmp_path)
    with pytest.raises(ValueError, match="different model"):
        infer(**call | {"prior": dict.fromkeys(call["prior"], stats.uniform(0, 3))}, checkpoint=path, progress=False)
    assert_true(fit := infer(**call, checkpoint=path, progress=False), *exact)
    assert_continued(fit, means)


def shifted_twice(theta, u):
    return theta[0] + 2 * u


def wider(theta, rng):
    return rng.normal(theta[0], 2, 3)


@pytest.mark.parametrize(
    "name, simulator, options",
    [
        slow("v2_checkpoint_infer", three, {}),
        ("v3_checkpoint_annealing", three, {"condition": False}),
        slow("v3_checkpoint_annealing_twin", by_scipy, {"condition": False}),
        slow("v3_checkpoint_annealing_u", shift, {"condition": False}),
        slow("v3_checkpoint_black_box", three, {"trace": False}),
    ],
)
def test_a_checkpoint_of_abc_by_infer_goes_on_by_todays_method(name, simulator, options, tmp_path):
    path, means = copy_of(name, tmp_path)

    def resumed(own):
        call = {"simulator": Model(own, **THREE, latent=3)} if simulator is shift else THREE | {"simulator": own}
        return infer(**call, **options, checkpoint=path, max_simulations=40_000, workers=1, progress=False)

    with pytest.raises(ValueError, match="different model"):
        resumed(shifted_twice if simulator is shift else wider)
    fit = resumed(simulator)
    assert_continued(fit, means)
    mean, sd = POSTERIOR
    assert abs(fit.mean() - mean) < 5 * fit.mcse() + 0.05 * sd and abs(fit.std() / sd - 1) < 5 / fit.ess**0.5 + 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*tolerance that was asked for:reabc_nb.ABCWarning")
def test_an_annealing_checkpoint_goes_on_to_a_tolerance(tmp_path):
    path, means = copy_of("v3_checkpoint_annealing", tmp_path)
    options = THREE | {"tolerance": 0.1, "checkpoint": path, "workers": 1, "progress": False}
    with pytest.raises(ValueError, match="different model"):
        infer(wider, **options)
    fit = infer(three, **options)
    assert fit.tolerance == 0.1 and abs(fit.mean() - normal_exact(0.1, "gaussian")[0]) < 5 * fit.mcse()
    assert np.array_equal(fit.history["mean"][0], means[0])


@pytest.mark.parametrize("version", [3, 4])
def test_a_filtered_fit_gives_its_hidden_draws(version):
    assert_true(fit := Fit.load(FORMATS / f"v{version}_fit.npz"), *WALK_POSTERIOR)
    runs = fit.simulate(1000, args={"n": 4}, seed=0, model=walk_model())
    np.testing.assert_allclose(runs["y"][:, :3], [Y] * 1000)
    assert np.all(np.abs(runs["level"][:, :3].mean(axis=0) - LEVELS @ GAIN @ Y) < 5 * 0.7 / np.sqrt(300))


def test_a_version_3_hamiltonian_fit_finds_its_hidden_draws_after_the_simulator_has_moved():
    """It was saved with the simulator on other lines. Its draws are refused by a simulator that makes others."""
    fit = Fit.load(FORMATS / "v3_fit_hamiltonian.npz")
    z = fit.simulate(500, keep=["z"], seed=0, model=Model.from_simulator(factors, **FACTORS))["z"]
    assert np.abs(z.mean(axis=0) - np.linalg.lstsq(MIXING, FACTORS["observed"], rcond=None)[0]).max() < 0.1

    def others(size, rng):
        return rng.normal(MIXING @ rng.normal(0, size, 12), 0.5)

    with pytest.raises(ValueError, match="makes other hidden draws"):
        fit.simulate(1, model=Model.from_simulator(others, **FACTORS))


def assert_near(runs, data, fit):
    """Each output is as near its datum as the fit's kernel would have it."""
    assert np.sqrt(np.mean((runs - data) ** 2)) < 1.3 * fit.tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", ["annealed", "joint_smc"])
def test_a_version_3_fit_by_abc_gives_its_runs_and_goes_on_from_them(name):
    fit = Fit.load(FORMATS / f"v3_fit_{name}.npz")
    base, longer = (fit.simulate(64, args=args, seed=0, model=walk_model()) for args in (None, {"n": 4}))
    assert_near(base["y"], Y, fit)
    np.testing.assert_allclose(longer["level"][:, :3], base["level"])
    assert stats.kstest(np.unique(np.diff(longer["level"])[:, -1]) / 0.5, "norm").pvalue > 1e-4


def test_so_does_an_annealed_fit_of_a_simulator_that_takes_u():
    fit = Fit.load(FORMATS / "v3_fit_annealed_u.npz")
    assert_near(fit.simulate(64, seed=0, model=normal_mean())["output"], Y, fit)


def counts(mu, rng, n):
    level, y = mu, np.empty(n)
    for t in range(n):
        for _ in range(rng.poisson(1.0)):
            level += rng.normal(0, 0.3)
        y[t] = rng.poisson(rng.gamma(5.0, np.exp(level) / 5))
    return y


@pytest.mark.slow
def test_and_one_with_counts_and_a_loop_of_random_length():
    fit = Fit.load(FORMATS / "v3_fit_annealed_counts.npz")
    model = Model.from_simulator(counts, prior=PRIOR, observed=[2.0, 5.0, 3.0], args={"n": 3})
    base, longer = (fit.simulate(64, args=args, seed=0, model=model)["output"] for args in (None, {"n": 5}))
    assert_near(base, [2, 5, 3], fit)
    assert np.array_equal(longer[:, :3], base) and longer[:, 3:].std() > 1


@pytest.mark.parametrize("name", ["v1_fit", "v2_fit", "v3_fit_black_box"])
def test_a_fit_that_kept_no_draws_says_so(name):
    with pytest.raises(ValueError, match="no draws to replay"):
        Fit.load(FORMATS / f"{name}.npz").simulate(1, model=normal_mean())
