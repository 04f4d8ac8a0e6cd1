import asyncio
import os
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from riod.daemon import loop
from riod.daemon.service import Service
from riod.estimates import Health, State
from tests.daemon.test_process import rig_in


@pytest.fixture
def systemd(monkeypatch):
    """Stands in for systemd-python, so that nothing reaches this machine's journal."""
    heard = SimpleNamespace(notes=[], entries=[])
    journal = SimpleNamespace(send=lambda text, **fields: heard.entries.append((text, fields)))
    monkeypatch.setitem(sys.modules, "systemd.journal", journal)
    monkeypatch.setitem(sys.modules, "systemd.daemon", SimpleNamespace(notify=heard.notes.append))
    monkeypatch.setenv("JOURNAL_STREAM", f"{os.fstat(2).st_dev}:{os.fstat(2).st_ino}")
    monkeypatch.setenv("WATCHDOG_USEC", "100000")
    return heard


def run_in_this_process(rig, seconds, sabotage):
    async def main(stack):
        daemon = loop.Daemon(rig.config, stack)
        sabotage(daemon)
        async with rig:
            await asyncio.wait_for(daemon.run(), seconds)

    with ExitStack() as stack, asyncio.Runner(loop_factory=loop.new_loop) as runner:
        runner.run(main(stack))


def test_the_journal_gets_fields_and_no_flood(systemd):
    service = Service()
    for tick in range(60):
        service.report(Health(State.LOST, f"reason\n{tick}"), 3, tick / 20)
        service.warn([f"only {tick} points."], tick / 20)
    service.close()
    assert len(systemd.entries) == 4
    text, fields = systemd.entries[0]
    assert (text, fields["PRIORITY"]) == ("lost: reason 0", "3")
    assert [fields[f"RIOD_{key}"] for key in ("STATE", "REASON", "RESETS")] == [
        "lost",
        "reason 0",
        "3",
    ]
    assert systemd.notes[0] == "STATUS=lost: reason 0"


def test_without_systemd_python_it_says_how_to_get_it(monkeypatch, capfd, tmp_path):
    monkeypatch.setitem(sys.modules, "systemd.daemon", None)
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    Service().close()
    assert "pip install '.[systemd]'" in capfd.readouterr().err


def test_a_loop_that_crawls_feeds_no_watchdog(systemd, tmp_path):
    def sabotage(daemon):
        daemon._pipeline.tick = lambda _: time.sleep(0.55)

    with pytest.raises(TimeoutError):
        run_in_this_process(rig_in(tmp_path), 1.5, sabotage)
    assert "READY=1" in systemd.notes and "WATCHDOG=1" not in systemd.notes


def test_an_error_in_a_callback_ends_the_daemon(systemd, tmp_path):
    def sabotage(daemon):
        daemon._pipeline.add_inertial = lambda _: 1 / 0

    with pytest.raises(ZeroDivisionError):
        run_in_this_process(rig_in(tmp_path), 60, sabotage)
    assert systemd.entries[-1][0].startswith("riod failed")
