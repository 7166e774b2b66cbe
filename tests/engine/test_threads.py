import threading
from concurrent.futures import CancelledError

import pytest

from etdid.engine import checkpoint, each, using_threads
from helpers import fit, rich_panel


def test_progress_shows_only_when_wanted(capsys):
    fit("y ~ et(d) | x", rich_panel())
    assert capsys.readouterr().err == ""
    fit("y ~ et(d) | x", rich_panel(), progress=True).tidy()
    assert "Scores" in capsys.readouterr().err


def test_an_interrupt_abandons_the_remaining_blocks_and_frees_blas():
    from threadpoolctl import threadpool_info

    started, before = [], threadpool_info()

    def work(item):
        started.append(item)
        if item == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), using_threads(2, False):
        list(each(work, range(1000)))
    assert len(started) < 10
    assert threadpool_info() == before


def test_a_running_task_stops_at_its_next_checkpoint():
    running, interrupted, stopped = (threading.Event() for _ in range(3))

    def work(item):
        checkpoint()
        if item == 0:
            running.wait(30)
            raise KeyboardInterrupt
        running.set()
        interrupted.wait(30)
        try:
            checkpoint()
        except CancelledError:
            stopped.set()

    with pytest.raises(KeyboardInterrupt), using_threads(2, False):
        list(each(work, range(2)))
    interrupted.set()
    assert stopped.wait(30)
    checkpoint()  # The caller's own thread goes on.


@pytest.mark.parametrize(("n_jobs", "here"), [(None, True), (1, True), (2, False)])
def test_light_work_gets_threads_only_on_request(n_jobs, here):
    with using_threads(n_jobs, False):
        threads = set(each(lambda _: threading.get_ident(), range(4), light=True))
    assert (threads == {threading.get_ident()}) == here
