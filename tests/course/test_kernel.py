"""What a user sees in a real Jupyter kernel."""

import pytest

manager = pytest.importorskip("jupyter_client.manager")

SIMULATOR = """
import numpy as np
from scipy import stats
from reabc_nb import infer

def counts(rate, rng):
    total = np.zeros(5)
    for day in range(5):
        total[day] = rng.poisson(rate) + rng.binomial(3, 0.5)
    return total

options = {"prior": {"rate": stats.gamma(2)}, "observed": [3, 5, 2, 4, 6], "seed": 1, "trace": False}
"""


@pytest.fixture(scope="module")
def kernel():
    process, client = manager.start_new_kernel()
    run(client, SIMULATOR)
    yield process, client
    client.stop_channels()
    process.shutdown_kernel(now=True)


def run(client, code, on_text=lambda text: None):
    """The texts that a cell displays, in order, and its traceback."""
    texts, traceback = [], []

    def hook(message):
        traceback.extend(message["content"].get("traceback", []))
        if "display_data" in message["msg_type"]:
            texts.append(message["content"]["data"]["text/html"])
            on_text(texts[-1])

    client.execute_interactive(code, output_hook=hook, timeout=300)
    return texts, traceback


@pytest.mark.slow
def test_an_interrupt_while_compiling_gives_one_line_and_the_next_try_works(kernel):
    process, client = kernel
    interrupts = []

    def interrupt(text):
        if "Compiling" in text and not interrupts:
            interrupts.append(process.interrupt_kernel())

    texts, traceback = run(client, "fit = infer(counts, **options)", interrupt)
    assert interrupts and len(traceback) == 1 and traceback[0].startswith("Interrupted while")
    assert texts[-1] == ""  # the status is cleared

    texts, traceback = run(client, "fit = infer(counts, **options)\nassert not fit.warnings")
    assert not traceback and 'value="1.00"' in texts[-1] and "the true posterior" in texts[-1]


def test_a_bar_says_that_the_budget_ran_out(kernel):
    texts, traceback = run(kernel[1], "fit = infer(counts, max_simulations=30, **options)")
    assert not traceback and "stopped: the simulations ran out" in texts[-1] and "#b26a00" in texts[-1]
