"""The installed package runs the README's example, outside the checkout and without nbdev."""

import os
import re
import subprocess
import sys

import numpy as np
from scipy import stats
from support import on_grid

from reabc_nb import Fit

WITHOUT_NBDEV = """
import sys
sys.modules.update(dict.fromkeys(["nbdev", "fastcore", "execnb", "dask", "distributed", "arviz", "pandas"]))
import reabc_nb
assert reabc_nb.__file__.startswith(sys.argv[1]), reabc_nb.__file__
assert not {"matplotlib", "ipywidgets"} & set(sys.modules)
"""


def true_posterior(fit, in_bed, n=400, m=1000):
    """Importance sampling from a widened fit, with a bootstrap particle filter for each likelihood."""
    rng = np.random.default_rng(0)
    proposal = stats.multivariate_normal(fit.mean(), 2.5 * np.cov(fit.theta.T))
    theta = proposal.rvs(n, rng)
    susceptible, ill, logs = np.full((n, m), 760), np.full((n, m), 3), -proposal.logpdf(theta)
    for count in in_bed:
        weights = stats.poisson.pmf(count, ill + 0.1) + 1e-300
        logs += np.log(weights.mean(axis=1))
        chosen = np.arange(n)[:, None], [rng.choice(m, m, p=row / row.sum()) for row in weights]
        susceptible, ill = susceptible[chosen], ill[chosen]
        for _ in range(4):
            infected = rng.binomial(susceptible, -np.expm1(-theta[:, :1] * ill / 763 / 4))
            susceptible, ill = susceptible - infected, ill + infected - rng.binomial(ill, -np.expm1(-theta[:, 1:] / 4))
    return on_grid(theta, np.exp(logs - logs.max()))[:2]


def test_an_install_runs_the_readme_example(source, tmp_path):
    def call(*command, cwd=source, **options):
        return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True, **options).stdout

    def install(package, site):
        options = ["-q", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
        call(sys.executable, "-m", "pip", "install", *options, package)
        metadata = next(site.glob("*.dist-info/METADATA")).read_text().split("\n\n")[0]
        assert "nbdev" not in re.sub(r".*extra ==.*", "", metadata)
        return {path.relative_to(site): path.read_bytes() for path in site.rglob("*.py")}

    call("git", "init", "-q")
    call("git", "add", ".")
    call("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-qm", "Test")
    call(sys.executable, "-m", "build", "--no-isolation")  # the wheel is built from the source archive
    [wheel], site = (source / "dist").glob("*.whl"), tmp_path / "site"
    assert install(wheel, site) == install(f"git+{source.as_uri()}", tmp_path / "from_git")

    example = re.search(r"```python\n(.*?)```", (source / "README.md").read_text(), re.S)[1]
    check = "assert rough.tolerance == 80 and not rough.warnings\nfit.save('fit')\nnp.save('data', in_bed)"
    (tmp_path / "example.py").write_text(WITHOUT_NBDEV + example + check)
    environment = os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "agg"}
    assert "infection" in call(sys.executable, "example.py", site, cwd=tmp_path, env=environment)
    fit = Fit.load(tmp_path / "fit")
    mean, sd = true_posterior(fit, np.load(tmp_path / "data.npy"))
    assert not fit.warnings and np.all(np.abs(fit.mean() - mean) < 0.4 * sd)  # four standard errors of the two
    assert np.allclose(fit.std(), sd, rtol=0.3)
