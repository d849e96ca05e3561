"""Influenza and the Ricker model, rewritten for SMC² in `particles` (Chopin and Papaspiliopoulos, 2020).

`particles` needs NumPy 1, so this runs in an environment of its own, and imports nothing of ours:

    .venv/particles/bin/python -m studies.by_particles flu 1 50
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions as dists
from particles import smc_samplers, state_space_models

from studies.textbook import problems


class _Day(dists.ProbDist):
    """The law of the well and the ill, after some quarters of a day."""

    dim = 2

    def __init__(self, model: "Flu", before: np.ndarray, quarters: int) -> None:
        self.model, self.before, self.quarters = model, before, quarters

    def rvs(self, size: int) -> np.ndarray:
        well, ill = np.broadcast_to(self.before, (size, 2)).T.astype(int)
        for _ in range(self.quarters):
            caught = np.random.binomial(well, -np.expm1(-self.model.infection * ill / 763 / 4))
            well, ill = well - caught, ill + caught - np.random.binomial(ill, -np.expm1(-self.model.recovery / 4))
        return np.column_stack([well, ill])


class Flu(state_space_models.StateSpaceModel):
    def PX0(self) -> dists.ProbDist:
        return _Day(self, np.array([760, 3]), 0)

    def PX(self, t: int, before: np.ndarray) -> dists.ProbDist:
        return _Day(self, before, 4)

    def PY(self, t: int, before: np.ndarray, x: np.ndarray) -> dists.ProbDist:
        return dists.Poisson(x[:, 1] + 0.1)


class Ricker(state_space_models.StateSpaceModel):
    """The state is the log of the population."""

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(self.growth - 1, self.noise)

    def PX(self, t: int, before: np.ndarray) -> dists.ProbDist:
        return dists.Normal(before + self.growth - np.exp(before), self.noise)

    def PY(self, t: int, before: np.ndarray, x: np.ndarray) -> dists.ProbDist:
        return dists.Poisson(self.effort * np.exp(x) + 1e-300)


def fit(name: str, seed: int, chains: int) -> dict:
    """Waste-free SMC², which is its default, with chains of 10 steps and filters of 100 particles."""
    np.random.seed(seed)
    _, prior, _, y = problems()[name]
    laws = dists.StructDist({key: dists.Uniform(*law.support()) for key, law in prior.items()})
    target = smc_samplers.SMC2(ssm_cls={"flu": Flu, "ricker": Ricker}[name], prior=laws, data=y, init_Nx=100)
    run, start = particles.SMC(fk=target, N=chains), time.perf_counter()
    run.run()
    theta = np.column_stack([run.X.theta[key] for key in prior])
    mean, seconds = run.W @ theta, time.perf_counter() - start
    return {"mean": mean.tolist(), "sd": np.sqrt(run.W @ (theta - mean) ** 2).tolist(), "seconds": seconds}


if __name__ == "__main__":
    print(json.dumps(fit(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
