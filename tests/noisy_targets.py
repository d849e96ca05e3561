"""Stand-ins for a particle filter, whose exact likelihood is known."""

import numpy as np
from scipy import special, stats

from reabc_nb.inputs._scipy_priors import as_prior
from reabc_nb.likelihood._target import Budget, Cost, Density, new_target


def noisy_target(log_likelihood, d, unit_seconds, variance=500, sizes=None, rough=True):
    """Standard normal priors, and an unbiased estimate whose log has this `variance` over its size.

    If it is `rough`, the noise changes with theta even when the key is fixed, as a filter's does.
    Each estimate's size is added to `sizes`.
    """
    spent = [0]

    def estimate(theta, keys, size):
        spent[0] += len(theta) * size
        if sizes is not None:
            sizes.extend([size] * len(theta))
        uniforms = (keys / 2**62 + rough * 1e6 * np.sin(1e3 * theta).sum(axis=1)) % 1
        noise = special.ndtri(uniforms.clip(1e-9, 1 - 1e-9)) * np.sqrt(variance / size) - variance / 2 / size
        return (log_likelihood(theta) + noise)[:, None]

    density = Density(estimate, Cost(unit_seconds), noisy=True)
    return new_target(as_prior({"a": stats.norm(np.zeros(d))}), density, Budget(14_400, spent=lambda: spent[0]))
