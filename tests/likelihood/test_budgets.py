"""A budget that ends takes no finished work with it."""

import pytest
from scipy import stats

from reabc_nb.inputs._scipy_priors import as_prior
from reabc_nb.likelihood import _phases, _weighing
from reabc_nb.likelihood._answers import answer_of
from reabc_nb.likelihood._phases import init, step
from reabc_nb.likelihood._target import OutOfBudget, plain_target


def target_of(noisy, **options):
    target = plain_target(as_prior({"mu": stats.norm()}), lambda theta: -((theta[:, 0] - 1) ** 2), **options)
    return target._replace(density=target.density._replace(noisy=noisy))


@pytest.mark.parametrize("noisy", [False, True])
def test_the_last_whole_batch_is_in_the_answer(noisy, monkeypatch):
    monkeypatch.setattr(_weighing, "SLOW", 0)  # so that every batch asks for a refit
    state = init(target_of(noisy), 1)
    while not state.weighing:
        state, _ = step(state)
    state = state._replace(target=target_of(noisy, max_points=_weighing.BATCH + 7, seconds=1.0))
    with pytest.raises(OutOfBudget):
        while True:
            state, _ = step(state)
    assert state.weighing.draws.rounds.max() == 0
    assert len(answer_of(state, "max_simulations").theta) > _weighing.BATCH - 7


def test_a_run_that_stops_within_a_refit_keeps_the_batch_before_it(monkeypatch):
    def out_of_time(*arguments):
        raise OutOfBudget("max_seconds")

    monkeypatch.setattr(_weighing, "SLOW", 0)
    monkeypatch.setattr(_phases, "refit", out_of_time)
    state = init(target_of(noisy=False, seconds=1.0), 1)
    with pytest.raises(OutOfBudget):
        while True:
            state, _ = step(state)
    assert len(answer_of(state, "max_seconds").theta) > _weighing.BATCH - 7
