"""A resumed run equals the unbroken one, and a wrong checkpoint is refused."""

import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from scipy import stats
from support import PRIOR, SMC, Y, assert_exact, assert_same, normal_exact, normal_mean, run, shift, slow

from reabc_nb import ABCWarning, Model, Normal
from reabc_nb.running._pool import Pool

every_smc = pytest.mark.parametrize("sampler", SMC)


@cache
def unbroken(sampler):
    return run(sampler, normal_mean(), tolerance=0.5)


def resume(sampler, path, **options):
    return run(sampler, normal_mean(), **{"tolerance": 0.5, "checkpoint": path, **options})


@every_smc
def test_resuming_after_budgets(sampler, tmp_path):
    for share in (0.05, 0.3):
        with pytest.warns(ABCWarning):
            resume(sampler, tmp_path / "run", max_simulations=int(share * unbroken(sampler).n_simulations))
    for workers in (3, 1):  # the second call finds the run finished
        fit = resume(sampler, tmp_path / "run", workers=workers, seed=None)
        assert_same(fit, unbroken(sampler))
        assert fit.n_simulations == unbroken(sampler).n_simulations


@every_smc
def test_resuming_after_ctrl_c(sampler, tmp_path, monkeypatch):
    calls, real = iter(range(10**6)), Pool.map

    def interrupting(pool, *args, **options):
        if next(calls) == 4:
            pool._interrupt()
        return real(pool, *args, **options)

    monkeypatch.setattr(Pool, "map", interrupting)
    with pytest.warns(ABCWarning, match="interrupted"):
        resume(sampler, tmp_path / "run")
    assert_same(resume(sampler, tmp_path / "run"), unbroken(sampler))


KILLED_WHILE_SAVING = """
import os, sys
from support import normal_mean, run

saves = iter(range(100))
def fsync(descriptor):
    if next(saves) == 6:
        os.ftruncate(descriptor, 1000)
        os.kill(os.getpid(), 9)
os.fsync = fsync
run(sys.argv[1], normal_mean(), tolerance=0.5, checkpoint=sys.argv[2])
"""


@pytest.mark.parametrize("sampler", ["smc2", slow("abc_smc"), slow("joint_smc")])
def test_resuming_after_a_kill_during_a_save(sampler, tmp_path):
    command = [sys.executable, "-c", KILLED_WHILE_SAVING, sampler, tmp_path / "run"]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == -signal.SIGKILL
    assert (tmp_path / "run.partial").stat().st_size == 1000
    assert_same(resume(sampler, tmp_path / "run"), unbroken(sampler))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.parametrize("sampler", ["smc2", slow("abc_smc"), slow("joint_smc")])
def test_a_finished_run_goes_on_to_a_lower_tolerance(sampler, tmp_path, monkeypatch):
    def in_two_parts(sampler, model, seed):
        first = resume(sampler, tmp_path / str(seed), tolerance=1.5, seed=seed)
        second = resume(sampler, tmp_path / str(seed), tolerance=0.7, seed=seed)
        assert second.history[: len(first.history)].tobytes() == first.history.tobytes()
        return second

    monkeypatch.setattr("support.run", in_two_parts)
    assert_exact(sampler, normal_mean(), normal_exact(0.7))


def test_another_runs_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "run"
    resume("smc2", path)
    saved = path.read_bytes()
    others = {
        "data": normal_mean().with_observed(Y + 1),
        "kernel": normal_mean("gaussian"),
        "simulator": Model(lambda theta, u: theta[0] + 1.01 * u, prior=PRIOR, observed=Y, latent=3),
        "latent": Model(shift, prior=PRIOR, observed=Y, latent=Normal(3, redraw=True)),
        "prior": Model(shift, prior={"mu": stats.norm(0, 3)}, observed=Y, latent=3),
        "distance": Model(shift, prior=PRIOR, observed=Y, latent=3, distance=lambda x, y: abs(x - y).sum()),
    }
    for cause, model in others.items():
        with pytest.raises(ValueError, match=f"another run.*{cause}"):
            run("smc2", model, tolerance=0.5, checkpoint=path)
    for name, value in {"n_u": 17, "seed": 2, "tuning": "paper", "tolerance": 3}.items():
        with pytest.raises(ValueError, match=name):
            resume("smc2", path, **{name: value})
    with pytest.raises(ValueError, match="sampler"):
        resume("abc_smc", path)
    assert path.read_bytes() == saved


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:5000] + bytes(50 * [7]) + b[5050:]]
)
def test_a_damaged_checkpoint_is_named_and_kept(damage, tmp_path):
    path = tmp_path / "run"
    resume("smc2", path)
    path.write_bytes(broken := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        resume("smc2", path)
    assert path.read_bytes() == broken
