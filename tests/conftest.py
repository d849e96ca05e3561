import gc
import shutil
import subprocess
from pathlib import Path

import matplotlib
import pytest

gc.set_threshold(50_000)  # numba makes so many objects that the usual collections slow its compiling
matplotlib.use("agg")
pytest.register_assert_rewrite("support")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[1]


@pytest.fixture
def source(root, tmp_path):
    """A copy of the project's files as they are now, without anything that git ignores."""
    listed = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=root, text=True)
    for name in listed.splitlines():
        if (root / name).is_file():
            (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(root / name, tmp_path / "source" / name)
    return tmp_path / "source"


@pytest.fixture
def plain(monkeypatch):
    """Models run as plain Python, as under NUMBA_DISABLE_JIT. That saves compiling where it is not the point."""
    from support import normal_mean

    from reabc_nb.core._model import program_of

    program_of(normal_mean())  # it is cached, and must stay compiled
    monkeypatch.setattr("reabc_nb.compiler._calling.DEBUGGING", True)


@pytest.fixture
def unsummed(monkeypatch):
    """No hidden draw is summed out, so that a model with a known answer can test the filter or Hamiltonian moves."""
    monkeypatch.setattr("reabc_nb.conditioning._observing.is_promising", lambda block, owners: False)


@pytest.fixture(params=[True, False], ids=["summed", "unsummed"])
def summed_or_not(request):
    """Both ways. It is true if hidden draws are summed out where they can be."""
    if not request.param:
        request.getfixturevalue("unsummed")
    return request.param


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left waiting for one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_install.py", "test_methods.py", "test_generated.py"))
