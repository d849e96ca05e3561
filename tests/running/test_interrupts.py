"""Ctrl-C ends in a line or two, loses nothing that was finished, and leaves everything fit for another try."""

import re
import signal
import threading
import warnings

import numba
import numpy as np
import pytest
from scipy import stats

from reabc_nb import ABCWarning, Model, abc_smc, infer
from reabc_nb.compiler._watching import Interrupted, Watch, watched
from reabc_nb.numerics._jit import compile_as
from reabc_nb.results._fit import Fit
from reabc_nb.running import _progress
from reabc_nb.running._progress import Bar

SET_UP = """
import signal, sys
from scipy import stats

def press(*_):
    signal.raise_signal(signal.SIGINT)

class PressesOnImport:
    def find_spec(self, name, *_):
        if name == "numba.core.typing":
            sys.meta_path.remove(self)
            press()

sys.meta_path.insert(0, PressesOnImport())
"""


@pytest.fixture
def press():
    """A function that presses Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives Ctrl-C")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    yield lambda: signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def small_model():
    return Model.from_simulator(lambda mu, rng: rng.normal(mu, 1, 2), prior={"mu": stats.norm()}, observed=[0.1, 0.3])


@pytest.mark.parametrize(
    ("sampler", "options"), [(infer, {}), (abc_smc, {"tolerance": 2, "n_theta": 100, "workers": 1})]
)
def test_a_press_while_a_finished_fit_is_gathered_does_not_lose_it(sampler, options, press, plain, monkeypatch):
    make = Fit.__init__

    def pressing(fit, **parts):
        press()
        make(fit, **parts)

    monkeypatch.setattr(Fit, "__init__", pressing)
    try:
        fit = sampler(small_model(), seed=1, progress=False, **options)
    except KeyboardInterrupt:
        pytest.fail("the fit was lost")
    assert fit.stop_reason in ("posterior", "tolerance")


def test_a_press_in_a_finaliser_is_not_lost_while_a_model_is_built(press):
    class Garbage:
        def __del__(self):
            press()

    class Data:
        def __array__(self, *_, **__):
            Garbage()
            return np.zeros(1)

    with pytest.raises(Interrupted):
        Model(lambda mu, u: mu + u, prior={"mu": stats.norm()}, observed=Data(), latent=1)


def test_a_forecast_is_left_at_once_and_can_be_made_again(press, plain, monkeypatch):
    fit, released = infer(small_model(), seed=1, progress=False), threading.Event()
    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="while simulating"):
        patch.setattr("reabc_nb.results._fit.replay", lambda *_, **__: (press(), released.wait(60)))
        fit.simulate(5)
    released.set()
    assert fit.simulate(5)["output"].shape == (5, 2)


def test_an_abandoned_compilation_does_not_take_our_warnings(press):
    released, finished = threading.Event(), threading.Event()

    def helper():
        pass

    @compile_as(helper)
    def typed_slowly():
        if not released.is_set():
            press()
            released.wait(60)
        return lambda: 1

    def work():
        numba.njit(lambda: helper())()
        finished.set()

    with warnings.catch_warnings(record=True, action="always") as caught:
        with pytest.raises(Interrupted, match="while compiling"):
            watched(work, Watch(), lambda: None)
        warnings.warn("now", ABCWarning, stacklevel=1)
        given = [str(warning.message) for warning in caught]
        released.set()
        finished.wait(60)
    assert given == ["now"]


@pytest.mark.parametrize("target", [None, 1.0])
@pytest.mark.parametrize("raised", [False, True])
def test_the_bar_of_an_interrupted_run_is_not_full(target, raised, monkeypatch):
    shown = []
    monkeypatch.setattr(_progress, "in_notebook", lambda: True)
    monkeypatch.setattr(_progress.Line, "show", lambda line, text, markup="": shown.append(markup + text))
    bar = Bar("run", target, shown=True)
    bar.show(1.0, "at the target, and still moving")
    bar.reason = "" if raised else "interrupted"
    bar.__exit__(KeyboardInterrupt if raised else None)
    assert "stopped: interrupted" in shown[-1] and float(re.search(r'value="(.*?)"', shown[-1])[1]) < 0.95


@pytest.fixture(scope="module")
def client():
    process, client = pytest.importorskip("jupyter_client.manager").start_new_kernel()
    client.execute_interactive(SET_UP, timeout=300)
    yield client
    client.stop_channels()
    process.shutdown_kernel(now=True)


def traceback_of(client, code):
    reply = client.execute_interactive(code, output_hook=lambda _: None, stop_on_error=False, timeout=300)
    return "\n".join(reply["content"].get("traceback", []))


def test_an_interrupted_import_can_be_repeated(client):
    assert traceback_of(client, "import reabc_nb") == "Interrupted in import reabc_nb."
    assert traceback_of(client, "from reabc_nb import Model, infer") == ""


def test_an_interrupt_is_one_line_in_our_functions_but_not_in_the_users(client):
    code = "from reabc_nb import Model\nclass Data:\n    __array__ = lambda *_, **__: (press(), press())\n"
    code += "Model(lambda mu, u: mu + u, prior={'mu': stats.norm()}, observed=Data(), latent=1)"
    assert traceback_of(client, code) == "Interrupted in Model."
    assert "Traceback" in traceback_of(client, "press()")


def test_help_opens_on_the_docstring_and_still_has_the_signature(client):
    def help_on(name):
        return client.inspect(name, reply=True, timeout=300)["content"]["data"]["text/plain"]

    traceback_of(client, "from reabc_nb import infer")
    assert "fit = infer(" in "".join(help_on("infer").splitlines()[:10]) and "condition: bool" in help_on("infer")
    assert "Signature" in help_on("press").splitlines()[0]
