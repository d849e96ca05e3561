"""In a real JupyterLab: every widget answers a control, also after a reload, and leaves its picture in a saved
notebook; a bar moves inside a widget; and the stop button gives a line or two.

Set SCREENSHOTS to a folder to keep pictures.
"""

import os
import re
import secrets
import shutil
import subprocess
import sys
import time

import nbformat
import pytest

from reabc_nb.course._widgets import CATALOGUE

sync_api = pytest.importorskip("playwright.sync_api")
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = [
    "--no-first-run",
    *(f"--disable-{name}" for name in ("gpu", "quic", "background-networking", "component-update", "sync")),
]
NAMES, PATIENCE = list(CATALOGUE), 240_000
IDLE = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
FIT = """from reabc_nb import infer, models
fit = infer(models.half_normal([1.0, 2.0]), seed=1)"""
ENDLESS_FIT = """from reabc_nb import abc_smc, models
fit = abc_smc(models.half_normal([1.0, 2.0] * 20), tolerance=1e-3, n_theta=200_000, seed=1)
forecast = fit.simulate(1000)"""
pytestmark = pytest.mark.skipif(
    not BROWSER and not os.environ.get("REQUIRE_BROWSER"), reason="no Chromium or Chrome on PATH"
)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder, token = tmp_path_factory.mktemp("lab"), secrets.token_hex()
    cells = [nbformat.v4.new_code_cell(f"from reabc_nb.tools import explore\nexplore({name!r})") for name in NAMES]
    cells += [nbformat.v4.new_code_cell(FIT), nbformat.v4.new_code_cell("")]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), folder / "widgets.ipynb")
    private = {f"JUPYTER_{kind}_DIR": str(folder / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", f"--IdentityProvider.token={token}"]
    options += ["--LabApp.news_url=", "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    options += ["--LabApp.extension_manager=readonly", "--LabApp.expose_app_in_browser=True"]
    with subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options], cwd=folder, env=os.environ | private
    ) as server:
        try:
            from jupyter_server.serverapp import list_running_servers

            while not (running := list(list_running_servers(str(folder / "RUNTIME")))):
                assert server.poll() is None, "JupyterLab did not start"
                time.sleep(0.5)
            yield f"http://127.0.0.1:{running[0]['port']}/lab/tree/widgets.ipynb?token={token}"
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def page(address):
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=FLAGS)
        page = browser.new_page(viewport={"width": 1200, "height": 600 * (len(NAMES) + 2)})
        page.set_default_timeout(PATIENCE)
        page.goto(address)
        page.wait_for_function(IDLE)
        page.evaluate("window.jupyterapp.commands.execute('notebook:run-all-cells')")
        yield page
        browser.close()


def cell_of(page, name):
    return page.locator(".jp-CodeCell").nth(NAMES.index(name))


def photograph(cell, name):
    if folder := os.environ.get("SCREENSHOTS"):
        cell.screenshot(path=f"{folder}/{name}.png")


def move_a_control(page, cell, pixels=-40):
    """Drag the first slider, press Run if there is such a button, and wait for the picture to change."""
    cell.locator(".widget-image, [data-mime-type*='stderr'], [data-mime-type*='error']").first.wait_for()
    image, handle = cell.locator("img:visible"), cell.locator(".noUi-handle").first
    assert image.count() == 1, cell.inner_text()
    handle.hover()  # scrolls to it, and waits until it is still
    before, box = image.get_attribute("src"), handle.bounding_box()
    page.mouse.move(box["x"] + 5, box["y"] + 5)
    page.mouse.down()
    page.mouse.move(box["x"] + 5 + pixels, box["y"] + 5, steps=2)
    page.mouse.up()
    if cell.get_by_role("button", name="Run", exact=True).count():
        sync_api.expect(image).not_to_have_attribute("src", before, timeout=PATIENCE)  # it is veiled
        page.wait_for_function(IDLE)
        before = image.get_attribute("src")
        cell.get_by_role("button", name="Run", exact=True).click()
    sync_api.expect(image).not_to_have_attribute("src", before, timeout=PATIENCE)
    assert "Traceback" not in cell.inner_text()


@pytest.mark.parametrize("name", NAMES)
def test_moving_a_control_changes_the_figure(page, name):
    move_a_control(page, cell_of(page, name))
    photograph(cell_of(page, name), name)


def test_a_bar_inside_a_widget_moves(page):
    cell = cell_of(page, "laboratory")
    cell.get_by_role("button", name="Run", exact=True).click()
    sync_api.expect(cell).to_contain_text(re.compile(r"ε=.*\((done|stopped: the time ran out)\)"), timeout=PATIENCE)
    assert float(cell.locator("progress").get_attribute("value")) > 0
    page.wait_for_function(IDLE)


@pytest.mark.slow
def test_the_stop_button_gives_a_short_bar_a_warning_and_one_line(page):
    last, cell = len(NAMES) + 1, page.locator(".jp-CodeCell").last
    page.evaluate(
        """([index, code]) => {
            const notebook = window.jupyterapp.shell.currentWidget.content;
            notebook.widgets[index].model.sharedModel.setSource(code);
            notebook.activeCellIndex = index;
            window.jupyterapp.commands.execute('notebook:run-cell');
        }""",
        [last, ENDLESS_FIT],
    )
    output = cell.locator(".jp-OutputArea")
    sync_api.expect(output).to_contain_text("ε=", timeout=PATIENCE)
    page.evaluate("window.jupyterapp.commands.execute('notebook:interrupt-kernel')")
    sync_api.expect(output).to_contain_text("Run it again", timeout=PATIENCE)
    text = output.inner_text()
    assert "(stopped: interrupted)" in text and "ABCWarning" in text and "Traceback" not in text
    assert float(output.locator("progress").get_attribute("value")) < 1
    photograph(cell, "interrupted")


@pytest.mark.slow
def test_widgets_work_after_the_page_is_reloaded(page):
    page.wait_for_function(IDLE)
    page.evaluate("window.jupyterapp.shell.currentWidget.context.save()")
    page.reload()
    page.wait_for_function(IDLE)
    for name in ("dimension", "laboratory"):
        move_a_control(page, cell_of(page, name), pixels=40)
        photograph(cell_of(page, name), f"reloaded_{name}")
    sync_api.expect(page.locator(".jp-CodeCell img:visible")).to_have_count(len(NAMES), timeout=PATIENCE)


def test_a_saved_notebook_reopens_with_its_pictures_and_its_bars(page):
    bar = page.locator(".jp-CodeCell").nth(len(NAMES))
    sync_api.expect(bar).to_contain_text("(the true posterior)", timeout=PATIENCE)
    page.wait_for_function(IDLE)
    page.evaluate("window.jupyterapp.shell.currentWidget.context.save()")
    page.evaluate("window.jupyterapp.shell.currentWidget.sessionContext.shutdown()")
    page.reload()
    page.wait_for_function(IDLE)
    sync_api.expect(page.locator(".jp-CodeCell img:visible")).to_have_count(len(NAMES), timeout=PATIENCE)
    page.wait_for_function("document.querySelector('.jp-Notebook').textContent.includes('model not found')")
    shown = {"use_inner_text": True, "ignore_case": True, "timeout": PATIENCE}  # which leaves out what is hidden
    sync_api.expect(page.locator(".jp-Notebook")).not_to_contain_text("widget", **shown)
    assert "(the true posterior)" in bar.inner_text() and bar.locator("progress").get_attribute("value") == "1.00"
    photograph(page.locator(".jp-CodeCell").first, "reopened")
