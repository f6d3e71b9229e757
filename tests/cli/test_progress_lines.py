"""Progress where there is no terminal."""

from sdla_xr.cli.progress import show_progress
from sdla_xr.core.progress import progress_task


def test_no_line_is_printed_twice(capsys, monkeypatch):
    monkeypatch.setattr("sdla_xr.cli.progress.LINE_INTERVAL", 0)
    with show_progress(delay=0), progress_task("Work", 2) as advance:
        for amount in (1, 0, 1):
            advance(amount)
    assert capsys.readouterr().err.splitlines() == ["Work: 0%", "Work: 50%", "Work: 100%"]
