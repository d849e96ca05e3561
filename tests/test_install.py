"""The installed package runs the README's example, outside the checkout and without nbdev."""

import os
import re
import subprocess
import sys

import pytest

WITHOUT_NBDEV = """
import sys
sys.modules.update(dict.fromkeys(["nbdev", "fastcore", "execnb", "dask", "distributed", "arviz", "pandas"]))
import reabc_nb
assert reabc_nb.__file__.startswith(sys.argv[1]), reabc_nb.__file__
assert not {"matplotlib", "ipywidgets"} & set(sys.modules)
"""


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_runs_the_readme_example(route, source, tmp_path):
    def call(*command, cwd=source, **options):
        return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True, **options).stdout

    if route == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation")  # the wheel is built from the source archive
        [package] = (source / "dist").glob("*.whl")
    else:
        call("git", "init", "-q")
        call("git", "add", ".")
        call("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-qm", "Test")
        package = f"git+{source.as_uri()}"
    site = tmp_path / "site"
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        package,
    )
    assert "nbdev" not in re.sub(
        r".*extra ==.*", "", next(site.glob("*.dist-info/METADATA")).read_text().split("\n\n")[0]
    )

    example = re.search(r"```python\n(.*?)```", (source / "README.md").read_text(), re.S)[1]
    check = "from reabc_nb.models import half_normal_posterior as exact\n"
    check += "assert abs(fit.mean() - exact(y, tolerance=3).mean) < 4 * fit.mcse()"
    environment = os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "agg"}
    assert "sigma" in call(sys.executable, "-c", WITHOUT_NBDEV + example + check, site, cwd=tmp_path, env=environment)
