import pytest

from helpers import fit, rich_panel


def test_progress_shows_only_when_wanted(capsys):
    fit("y ~ et(d) | x", rich_panel())
    assert capsys.readouterr().err == ""
    fit("y ~ et(d) | x", rich_panel(), progress=True).tidy()
    assert "Scores" in capsys.readouterr().err


def test_an_interrupt_abandons_the_remaining_blocks_and_frees_blas():
    from threadpoolctl import threadpool_info

    from etdid.engine.threads import each, working

    started, before = [], threadpool_info()

    def work(item):
        started.append(item)
        if item == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), working(2, False):
        list(each(work, range(1000)))
    assert len(started) < 10
    assert threadpool_info() == before
