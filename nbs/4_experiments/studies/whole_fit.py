"""One analysis, fitted by `infer` or by NumPyro. It prints the posterior, so that a whole process can be timed:

python -m studies.whole_fit infer kidiq
"""

import json
import sys
from types import SimpleNamespace

import numpy as np

from studies import real_size, working
from studies.working import Analysis


def with_infer(analysis: Analysis, y: np.ndarray, seed: int) -> tuple[np.ndarray, float]:
    """Draws from the posterior, and their least effective size."""
    from scipy import stats

    from reabc_nb import infer

    families = {
        "normal": stats.norm,
        "halfnormal": stats.halfnorm,
        "uniform": lambda a, b: stats.uniform(a, b - a),
        "lognormal": lambda a, b: stats.lognorm(b, scale=np.exp(a)),
    }
    prior = {name: families[family](a, b) for name, (family, a, b) in analysis.priors.items()}
    fit = infer(analysis.simulator, prior=prior, observed=y, seed=seed, progress=False)
    assert not fit.warnings
    return fit.sample(10_000, seed=0), fit.ess.min()


def with_numpyro(analysis: Analysis, y: np.ndarray, seed: int) -> tuple[np.ndarray, float]:
    """The same, by one chain of NUTS with its default settings, 1,000 steps of warm-up and 1,000 draws."""
    import jax
    import numpyro
    from jax import numpy as jnp
    from numpyro import distributions as dist

    tools = SimpleNamespace(
        dist=dist,
        sample=numpyro.sample,
        factor=numpyro.factor,
        scan=jax.lax.scan,
        log_cdf=jax.scipy.stats.norm.logcdf,
        np=jnp,
    )
    families = {
        "normal": dist.Normal,
        "halfnormal": lambda zero, scale: dist.HalfNormal(zero + scale),
        "uniform": dist.Uniform,
        "lognormal": dist.LogNormal,
    }

    def model() -> None:
        theta = [numpyro.sample(name, families[family](a, b)) for name, (family, a, b) in analysis.priors.items()]
        numpyro.sample("y", analysis.likelihood(tools, y, jnp.hstack(theta)), obs=y)

    chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    chain.run(jax.random.PRNGKey(seed))
    draws = np.column_stack([chain.get_samples()[name] for name in analysis.priors])
    return draws, numpyro.diagnostics.effective_sample_size(draws[None]).min()


if __name__ == "__main__":
    library, name = sys.argv[1:3]
    seed = int(sys.argv[3]) if sys.argv[3:] else 1
    fixed = np.random.RandomState(2026)
    analysis = (working.ANALYSES | real_size.ANALYSES)[name](fixed)
    y = np.array(analysis.simulator(np.array(analysis.truth), fixed), float)
    draws, ess = {"infer": with_infer, "NumPyro": with_numpyro}[library](analysis, y, seed)
    print(json.dumps({"mean": draws.mean(axis=0).tolist(), "sd": draws.std(axis=0).tolist(), "ess": float(ess)}))
