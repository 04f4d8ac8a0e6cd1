"""The command that makes the tables of docs/results.md."""

import re
from importlib.util import find_spec

from benchmarks import results
from benchmarks.results import PARTS, ROOT, Command


def test_the_page_names_every_part_and_no_other():
    page = (ROOT / "docs/results.md").read_text()
    assert set(re.findall(r"`python -m benchmarks\.results ([a-z][\w-]*)`", page)) == set(PARTS)


def test_every_command_s_module_exists():
    modules = {command.module.split()[0] for part in PARTS.values() for command in part}
    assert [module for module in modules if not find_spec(module)] == []


def test_a_failure_is_named_and_the_other_commands_still_run(monkeypatch, tmp_path, capsys):
    commands = [
        Command("json.tool", "no-such-file"),
        Command("calendar", "2000 2", quick="2001 3"),
        Command("calendar 1999", recorded=True),
    ]
    monkeypatch.setitem(PARTS, "trial", commands)
    monkeypatch.setattr(results, "RECORDINGS", tmp_path / "absent")
    assert results.main(["trial", "--quick", "--out", str(tmp_path)]) == 1
    printed, errors = capsys.readouterr()
    assert printed == (tmp_path / "trial.txt").read_text()
    assert "FAILED" in printed and "March 2001" in printed and "Skipped" in printed
    assert errors == "Failed: python -m json.tool no-such-file\n"
