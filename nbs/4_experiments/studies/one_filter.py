"""London's particle filter at the published estimate, by us or by pypomp, on one core. It prints its figures:

python -m studies.one_filter pypomp 2000 10
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np
import psutil

Filter = Callable[[int], float]  # from a seed to a log estimate


def ours(particles: int) -> Filter:
    """The filter that is found in the plain simulator."""
    from studies.london import SYMBOLS, london, published

    model = london()
    theta = {name: published()[symbol] for name, symbol in SYMBOLS.items()}
    return lambda seed: model.log_likelihood(theta, particles=particles, seed=seed)


def pypomps(particles: int) -> Filter:
    """pypomp's bootstrap filter, on its own version of the model."""
    import jax
    import pypomp

    from studies.london import published

    theta = pypomp.PompParameters(
        published()[list(pypomp.models.measles.model_001.param_names)].astype(float).to_dict()
    )
    model = pypomp.models.UKMeasles.pomp("London", theta, model="001", clean=True)

    def estimate(seed: int) -> float:
        model.pfilter(J=particles, key=jax.random.key(seed))
        return float(model.results()["logLik"].iloc[0])

    return estimate


if __name__ == "__main__":
    library, particles, repeats = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    process = psutil.Process()
    process.cpu_affinity(process.cpu_affinity()[:1])
    began = time.perf_counter()
    estimate = {"reabc_nb": ours, "pypomp": pypomps}[library](particles)
    estimate(0)
    ready = time.perf_counter()
    logs = [estimate(seed) for seed in range(1, 1 + repeats)]
    row = {"first": ready - began, "each": (time.perf_counter() - ready) / repeats}
    print(json.dumps(row | {"mean": np.mean(logs), "sd": np.std(logs, ddof=1)}))
