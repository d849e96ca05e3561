"""The package installs whole, and runs the README's example outside the checkout and without nbdev."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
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
SMALL_FIT = """
from scipy import stats
model = reabc_nb.Model(lambda t, u: t + u, prior={"t": stats.norm()}, observed=2, latent=1)
reabc_nb.abc_smc(model, tolerance=0.1, seed=1).save("fit")
"""


def call(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def run_from(site, script, folder):
    """The output of a script that takes the package from `site`, and the fit that it saves."""
    (folder / "script.py").write_text(WITHOUT_NBDEV + script)
    environment = os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "agg"}
    return call(sys.executable, "script.py", site, cwd=folder, env=environment), Fit.load(folder / "fit")


def modules(site):
    return {path.relative_to(site): path.read_bytes() for path in site.glob("reabc_nb/**/*.py")}


def install(package, site):
    options = ["-q", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    call(sys.executable, "-m", "pip", "install", *options, package)
    metadata = next(site.glob("*.dist-info/METADATA")).read_text().split("\n\n")[0]
    assert "nbdev" not in re.sub(r".*extra ==.*", "", metadata)
    return site


@pytest.fixture
def installed(source, tmp_path):
    call(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # the wheel is built from the source archive
    [wheel] = (source / "dist").glob("*.whl")
    return install(wheel, tmp_path / "site")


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


def test_an_install_is_the_whole_package_and_fits(root, source, installed, tmp_path):
    call("git", "init", "-q", cwd=source)
    call("git", "add", ".", cwd=source)
    call("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-qm", "Test", cwd=source)
    assert modules(root) == modules(installed) == modules(install(f"git+{source.as_uri()}", tmp_path / "from_git"))
    assert (installed / "reabc_nb/py.typed").is_file()
    _, fit = run_from(installed, SMALL_FIT, tmp_path)
    assert np.allclose([fit.mean(), fit.std()], [[1], [0.5**0.5]], atol=0.15)


@pytest.mark.parametrize("site", ["root", pytest.param("installed", marks=pytest.mark.slow)])
def test_the_readme_example(site, root, tmp_path, request):
    """A fresh install must compile everything first, so that case is slow."""
    example = "".join(re.findall(r"```python\n(.*?)```", (root / "README.md").read_text(), re.S))
    check = "assert rough.tolerance == 80 and not rough.warnings\n"
    check += "assert forecast.shape == (1000, 21) and (forecast[:, :14] == in_bed).all()\n"
    check += "fit.save('fit')\nnp.save('data', in_bed)"
    printed, fit = run_from(request.getfixturevalue(site), example + check, tmp_path)
    mean, sd = true_posterior(fit, np.load(tmp_path / "data.npy"))
    assert "infection" in printed
    assert not fit.warnings and np.all(np.abs(fit.mean() - mean) < 0.4 * sd)  # four standard errors of the two
    assert np.allclose(fit.std(), sd, rtol=0.3)
