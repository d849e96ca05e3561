"""The notebooks are the source of the package, and fit to be read."""

import json
import re
import subprocess
import sys
from collections import Counter

import reabc_nb
from reabc_nb import kit, models, tools


def notebooks(root):
    paths = [path for path in (root / "nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts]
    assert paths
    return {path: json.loads(path.read_text())["cells"] for path in paths}


def test_the_export_is_current(source):
    def modules():
        return {str(path.relative_to(source)): path.read_text() for path in (source / "reabc_nb").rglob("*.py")}

    committed = modules()
    for name in committed:  # an export would leave a deleted notebook's module behind
        (source / name).unlink()
    subprocess.run(
        [sys.executable, "-c", "from nbdev.doclinks import nbdev_export; nbdev_export()"], cwd=source, check=True
    )
    assert [name for name in committed | modules() if committed.get(name) != modules().get(name)] == [], (
        "run make export"
    )


def test_links_lead_somewhere(root):
    texts = {
        path: "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
        for path, cells in notebooks(root).items()
    }
    for path, text in (texts | {root / "README.md": (root / "README.md").read_text()}).items():
        for link, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`.*?`|\$.*?\$", "", text)):
            target = (path.parent / link).resolve() if link else path
            assert target.is_file(), f"{path.name} links to {link}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", texts[target], re.M)
                assert anchor in [heading.replace(" ", "-") for heading in headings], f"{path.name}: {link}#{anchor}"


def test_saved_outputs_are_small_clean_and_readable_without_a_kernel(root):
    for path, cells in notebooks(root).items():
        assert path.stat().st_size < 400_000, path.name
        for cell in cells:
            outputs = json.dumps(
                [{**output, "data": list(output.get("data", {}))} for output in cell.get("outputs", [])]
            )
            assert not re.search(r'"output_type": "error"|site-packages|ipykernel_|/home/|/Users/', outputs), path.name
            if re.fullmatch(r'explore\("\w+"\)', "".join(cell["source"])):
                assert "image/png" in outputs, path.name


def test_nothing_below_the_public_names_imports_them(root):
    """import-linter orders the packages, but does not count the top-level module among them."""
    for path in (root / "reabc_nb").glob("*/*.py"):
        if path.parent.name not in ("tools", "course", "models"):
            assert not re.search(r"from (\.\.|reabc_nb) import|import reabc_nb", path.read_text()), path.name


def test_the_reference_is_current(root):
    """Making it also fails if a public parameter has no line of help."""
    scope, shown = {}, []
    for cell in notebooks(root)[root / "nbs/1_guides/06_reference.ipynb"]:
        code = "".join(cell["source"]) if cell["cell_type"] == "code" else ""
        if code.startswith("reference("):
            shown.append("".join(cell["outputs"][0]["data"]["text/markdown"]))
            assert eval(code, scope).data == shown[-1], "run the reference again"
        else:
            exec(code, scope)
    for module, text in zip((reabc_nb, tools, models, kit), shown, strict=True):
        assert set(re.findall(r"^#### \[`(\w+)`", text, re.M)) == set(module.__all__)


def test_every_notebook_of_the_library_has_an_example(root):
    for path, cells in notebooks(root).items():
        code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
        examples = [text for text in code if not re.match(r"# ?\||from |import ", text) or "assert " in text]
        assert examples or "5_library" not in path.parts, path.name


def test_the_version_is_one(root):
    assert f"\nversion = {reabc_nb.__version__}\n" in (root / "settings.ini").read_text()
    assert f"\nversion: {reabc_nb.__version__}\n" in (root / "CITATION.cff").read_text()


def test_each_notebook_has_a_number_of_its_own(root):
    numbers = Counter((path.parent, path.name.partition("_")[0]) for path in notebooks(root))
    assert [place for place, count in numbers.items() if count > 1] == []


def test_each_module_has_a_name_of_its_own(root):
    names = Counter(path.name for path in (root / "reabc_nb").rglob("*.py") if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []
