"""Ctrl-C on one rank ends a search on all, and a search tells how far it has come."""

import logging
import signal
from functools import partial

import cases
import pytest

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.runtime.parallel import collective, interruptible, on_root
from dolfinx_sparsectl.solvers.selection.local_search import LocalSearch
from dolfinx_sparsectl.solvers.selection.pool import CandidatePool
from dolfinx_sparsectl.solvers.static import branching

ctrl_c = partial(signal.raise_signal, signal.SIGINT)


@pytest.fixture(autouse=True)
def _python_handles_ctrl_c():
    """A job in the background starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_ends_a_task_at_once_and_otherwise_waits_for_the_other_ranks(comm):
    reached = []
    with pytest.raises(KeyboardInterrupt), interruptible(comm):
        on_root(comm, lambda: reached.append(ctrl_c()))
    with pytest.raises(KeyboardInterrupt), interruptible(comm):
        if comm.rank == comm.size - 1:
            ctrl_c()
        reached.append(comm.allreduce(1))
    assert reached == [comm.size]
    with interruptible(comm), collective(comm):
        pass


def test_ctrl_c_stays_what_it_is_when_a_library_wraps_it(comm):
    with pytest.raises(KeyboardInterrupt), interruptible(comm):
        try:
            on_root(comm, ctrl_c)
        except KeyboardInterrupt as error:
            raise sc.SolverError("The eigensolver failed.") from error


def test_a_handler_of_the_user_stays(comm):
    heard = []
    before = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    with interruptible(comm):
        ctrl_c()
    signal.signal(signal.SIGINT, before)
    assert heard == [True]


@pytest.mark.parametrize(
    ("owner", "name", "rank"),
    [(LocalSearch, "exchanged", 0), (CandidatePool, "scan", -1), (branching, "count_move", 0)],
)
def test_ctrl_c_on_one_rank_ends_a_search_on_all(comm, monkeypatch, owner, name, rank):
    original, calls = getattr(owner, name), []

    def interrupted(*args, **kwargs):
        calls.append(name)
        if comm.rank == rank % comm.size:
            ctrl_c()
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, interrupted)
    problem = cases.problem(cases.poisson(comm))
    with pytest.raises(KeyboardInterrupt):
        sc.place(problem, actuators=sc.Actuators(5, radius=0.13), gap=1e-6)
    assert max(comm.allgather(len(calls))) == 1


def test_a_search_logs_its_best_objective_so_far(comm, caplog):
    with caplog.at_level(logging.INFO, "dolfinx_sparsectl"):
        design = sc.place(
            cases.problem(cases.poisson(comm)), actuators=sc.Actuators(5, radius=0.13)
        )
    lines = comm.bcast([line for line in caplog.messages if "so far" in line])
    values = [float(line.split()[-1]) for line in lines]
    assert values == sorted(values, reverse=True)
    assert values[-1] == pytest.approx(design.objective, rel=1e-3)
