"""Other libraries: running pyABC and sbi to a deadline or a budget.

The benchmarks use these. Both libraries belong to the `bench` extra, and are imported only when they are run, so the
tests never load them.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir, redirect_stdout, suppress
from datetime import datetime
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import stats

from reabc_nb.numerics._jit import Array
from reabc_nb.results._sample import moments
from studies.harness import Row

# pyABC cannot stop within a generation, so it runs in a process of its own, which is ended at the deadline. What
# counts is the generations that it has saved by then.
_PYABC = """
import pickle, sys
sys.path.append(sys.argv[1])  # where `studies` is
abc, observed = pickle.load(open("build", "rb"))()
abc.new("sqlite:///run.db", {"x": observed})
print("started", flush=True)
abc.run()
"""


def run_pyabc(build: Callable[[], tuple[Any, Array]], names: list[str], seconds: float) -> Row:
    """A value for each generation that is finished in time. `build()` returns an `ABCSMC`, and the data."""
    import cloudpickle
    import pyabc

    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w") as log:
        Path(folder, "build").write_bytes(cloudpickle.dumps(build))
        command = [sys.executable, "-c", _PYABC, Path(__file__).resolve().parents[1]]
        with psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=log) as process:
            process.stdout.readline()
            start = datetime.now()
            with suppress(psutil.TimeoutExpired):
                if process.wait(seconds):
                    raise RuntimeError(f"pyABC failed: {Path(log.name).read_text()[-2000:]}")
            with suppress(psutil.NoSuchProcess):
                process.suspend()
                for each in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
        history = pyabc.History(f"sqlite:///{folder}/run.db")
        table = history.get_all_populations()
        table = table.assign(samples=table.samples.cumsum()).query("t >= 0")
        found = [moments(x[names].to_numpy(), w) for x, w in (history.get_distribution(t=t) for t in table.t)]
    row = {"at_seconds": (table.population_end_time - start).dt.total_seconds(), "at_tolerance": table.epsilon}
    row = {name: column.tolist() for name, column in (row | {"at_simulations": table.samples}).items()}
    return row | dict(zip(("at_mean", "at_sd"), zip(*found))) | {"version": pyabc.__version__}


# sbi's neural posterior estimation learns from simulations of the whole prior. We hand it each parameter as a
# standard normal, through its prior's distribution function, which spares the network both hard edges and heavy
# tails. Training ends when sbi finds that it has converged, or at the deadline.
def train_npe(
    simulate: Callable[[Array], Array], prior: dict[str, Any], n: int, seconds: float, embedding: Any, seed: int
) -> tuple[Callable[[Array], Array], bool]:
    """Simulate `n` times, and train. Returns a function from data to 4,000 draws, and whether it converged."""
    import torch
    from sbi.inference import NPE
    from sbi.neural_nets import MAFConfig

    def to_theta(z: Any) -> Array:
        shares = stats.norm.cdf(z.double().numpy()).clip(1e-12, 1 - 1e-12)
        return np.column_stack([law.ppf(column) for law, column in zip(prior.values(), shares.T)])

    deadline, _ = time.perf_counter() + seconds, torch.manual_seed(seed)
    normal = torch.distributions.MultivariateNormal(torch.zeros(len(prior)), torch.eye(len(prior)))
    z = normal.sample((n,))
    x = torch.tensor(np.array([simulate(theta) for theta in to_theta(z)])).float()
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(StringIO()):  # it writes logs
        flow = MAFConfig(embedding_net=embedding or torch.nn.Identity())
        trainer = NPE(normal, flow, show_progress_bars=False).append_simulations(z, x)
        trainer.train(max_num_epochs=1)
        while not trainer.summary["converged"][-1]:
            epoch = np.median(trainer.summary["epoch_durations_sec"][-5:])
            if (epochs := int((deadline - time.perf_counter()) / epoch / 1.2)) < 1:
                break
            trainer.train(max_num_epochs=trainer.epoch + epochs - 1, resume_training=True, force_first_round_loss=True)
    posterior = trainer.build_posterior()

    def draw(observed: Array) -> Array:
        return to_theta(posterior.sample((4000,), torch.tensor(observed).float(), show_progress_bars=False))

    return draw, trainer.summary["converged"][-1]


# sbibm's SMC-ABC is sbi's. These are the settings of its published runs, from the benchmark's repositories
# (https://github.com/sbi-benchmark): the raw outputs' Euclidean distance, each tolerance at the last population's
# quantile of 0.2, and draws from a kernel density estimate of the last population.
def run_smc_abc(simulate: Callable[[Array], Array], law: Any, observed: Array, budget: int, seed: int) -> Array:
    """2,000 draws, after `budget` simulations. `law` is SciPy's prior for the whole of theta."""
    import torch
    from sbi.inference import SMCABC

    d = np.size(law.rvs())

    class Prior(torch.distributions.Distribution):
        def sample(self, sample_shape: tuple[int, ...] = ()) -> Any:
            draws = [law.rvs() for _ in range(int(np.prod(sample_shape)))]
            return torch.tensor(np.reshape(draws, (*sample_shape, d))).float()

        def log_prob(self, value: Any) -> Any:
            rows = value.double().numpy().reshape(-1, d)
            return torch.tensor(np.reshape(law.logpdf(rows), (len(rows), -1)).sum(axis=1)).float()

    def simulator(thetas: Any) -> Any:
        return torch.tensor(np.array([simulate(theta) for theta in thetas.double().numpy()])).float()

    torch.manual_seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (SciPy and scikit-learn draw from it)
    particles = 100 if budget <= 10_000 else 1000
    prior = Prior(event_shape=torch.Size([d]), validate_args=False)
    sampler = SMCABC(simulator, prior, simulation_batch_size=1000, show_progress_bars=False)
    density = sampler(
        torch.tensor(observed).float()[None],
        num_particles=particles,
        num_initial_pop=5 * particles,
        num_simulations=budget,
        epsilon_decay=0.2,
        distance_based_decay=True,
        kernel_variance_scale=0.5,
        kde=True,
        kde_sample_weights=True,
    )
    return density.sample(2000).double().numpy()
