"""What the manual names exists: links, commands, flags, keys, messages and the public API."""

import argparse
import ast
import importlib
import re
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest
from msgspec import json, to_builtins

from riod.cli import COMMANDS
from riod.config import Config, parse_config
from riod.estimates import ScanReport, State
from riod.estimator import Estimator
from riod.estimator.sensors import AIDS
from riod.samples import RadarScan

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
API = (ROOT / "docs/python-api.md").read_text()
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def code(page):
    """The page's code spans and shell commands, without comments."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    spans = [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose)]
    shell = re.sub(r"#.*|\\\n", "", "".join(blocks(page, "sh")))
    return spans + [command.strip() for command in re.split(r"\n|&&| \| ", shell)]


def flags(text):
    return set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text))


def texts(path):
    """Every string in a Python file, with … for each field of an f-string."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.JoinedStr):
            yield "".join(v.value if isinstance(v, ast.Constant) else "…" for v in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


@each_page
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target)


@each_page
def test_commands_and_their_flags_exist(page):
    for line in code(page):
        found = re.match(r"(?:sudo )?riod ([a-z]+)(.*)", line)
        if found and found[1] not in {"failed", *State}:  # messages, such as "riod lost"
            assert found[1] in COMMANDS, line
            parser = argparse.ArgumentParser()
            importlib.import_module(f"riod.cli.{found[1]}").add_arguments(parser)
            assert flags(found[2]) <= flags(parser.format_help()), line


@each_page
def test_make_targets_and_scripts_exist(page):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for line in code(page):
        assert set(re.findall(r"^make ([\w-]+)", line)) <= set(targets), line
        for path in re.findall(r"(?<![\w/])(?:benchmarks|configs|deploy|riod)/[\w./*-]+", line):
            assert list(ROOT.glob(path)), line


@each_page
def test_config_keys_exist(page):
    tables = {k: v for k, v in to_builtins(Config()).items() if isinstance(v, dict)}
    for line in code(page):
        for table, key in re.findall(r"(?:^|--set )(\w+)\.(\w+)(?:$| ?=)", line):
            if table in tables and key not in ("py", "md", "toml", "csv"):
                assert key in tables[table], line
    for example in blocks(page, "toml"):
        parse_config(example)


def test_every_key_is_described_once_with_its_default():
    sections = re.split(r"\n## ", (ROOT / "docs/configuration.md").read_text())
    for table, defaults in json.decode(json.encode(Config())).items():
        if isinstance(defaults, dict):
            (section,) = [s for s in sections if s.startswith(f"[{table}]")]
            stated = [
                (key, None if cell == "none" else tomllib.loads(f"v = {cell.strip('`')}")["v"])
                for keys, cell in re.findall(r"^\| (`.*?) \| (.*?) \|", section, re.MULTILINE)
                for key in re.findall(r"`(\w+)`", keys)
            ]
            assert sorted(stated) == sorted(defaults.items())


def test_the_messages_under_troubleshooting_are_riods():
    said = "\n".join(text for path in (ROOT / "riod").rglob("*.py") for text in texts(path))
    page = (ROOT / "docs/troubleshooting.md").read_text()
    cells = re.findall(r"^\| (`[^|]*`) \|", page, re.MULTILINE)
    quoted = re.findall(r"`([^`]+)`", "".join(cells))
    assert quoted
    assert [message for message in quoted if message not in said] == []


def test_the_readme_lists_every_page():
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_listed_names_exist():
    rows = re.findall(r"^\| `(riod[\w.]*)` \|(.*)\|", API, re.MULTILINE)
    assert rows
    for module, names in rows:
        assert set(re.findall(r"`(\w+)`", names)) <= set(dir(importlib.import_module(module)))


def test_the_listed_attributes_exist():
    owners = {owner.__name__: owner for owner in (Estimator, RadarScan, ScanReport)}
    listed = re.findall(r"`([A-Z]\w+)\.(\w+)`", API)
    assert listed
    assert [name for owner, name in listed if not hasattr(owners[owner], name)] == []


def test_the_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", API, re.DOTALL)[1], {})
    assert capsys.readouterr().out.startswith("tracking")


def test_the_simulator_s_examples_run():
    names = {}
    exec("".join(blocks(ROOT / "docs/simulator.md", "python")), names)
    assert len(names["identities"]) == len(names["scan"].points) > 0
    assert names["building"].clearances_m(names["flight"].truth.positions_m).min() > 0


def test_the_example_of_a_new_sensor_holds_the_height(monkeypatch, capsys):
    sample, aid, trial = blocks(ROOT / "docs/adding-a-sensor.md", "python")
    names = {}
    exec(sample + aid, names)
    # The page has the reader add a key of its own. This flight has no downward rangefinder.
    monkeypatch.setitem(AIDS, "rangefinder", names["CeilingRangefinder"])
    exec(trial, names)
    without_m, with_m = map(float, capsys.readouterr().out.split())
    assert with_m < 0.6 * without_m


def test_the_diagrams_are_well_formed_and_shown():
    manual = "".join(page.read_text() for page in PAGES)
    for diagram in (ROOT / "docs/images").glob("*.svg"):
        assert ElementTree.parse(diagram).find("{*}title").text
        assert f"images/{diagram.name})" in manual
