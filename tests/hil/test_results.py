import json
import math
from pathlib import Path
from xml.etree import ElementTree

import msgspec

from riod.bench.hil.results import Case, Check, Report, overload_hint, to_json, to_junit, to_text

LATE = Check.at_most("recovery_s", 4.2, 3, "it recovered <late>\x1b")
REPORT = Report(
    setup="serial",
    seed=0,
    passed=False,
    cases=[
        Case.judged("good", "fine", 1, [Check.at_most("recovery_s", 3, 3, "")], {"poses": 50}),
        Case.judged("bad", "not fine", 2, [Check.without("running", ""), LATE]),
        Case("stall", "not here", "skipped"),
    ],
)


def test_what_could_not_be_measured_fails():
    for value in (math.nan, math.inf):
        assert not Check.at_most("x", value, 1, "no").passed
        assert not Check.at_least("x", value, 1, "no").passed


def test_junit_counts_and_explains():
    suite = ElementTree.fromstring(to_junit(REPORT).encode()).find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    good, bad, skipped = suite
    assert good.find("failure") is None
    assert "poses = 50" in good.find("system-out").text
    assert "<late>" in bad.find("failure").get("message")
    assert skipped.find("skipped").get("message") == "not here"


def test_text_names_the_value_and_the_limit():
    assert to_text(REPORT.cases[1]).startswith("FAIL  bad")
    assert "recovery_s is 4.2, the limit 3." in to_text(REPORT.cases[1])


def test_version_1_of_the_json_is_kept():
    stored = Path(__file__).with_name("result-v1.json").read_text()
    assert json.loads(to_json(msgspec.json.decode(stored, type=Report))) == json.loads(stored)


def test_a_busy_computer_is_named_only_where_a_case_failed():
    def hint(checks, **figures):
        return overload_hint([Case.judged("case", "", 1, checks, figures)])

    assert "0.30 s" in hint([LATE], bench_stall_s=0.3)
    assert "60% of real time" in hint([LATE], clock_rate=0.6)
    assert not hint([LATE], bench_stall_s=0.005, clock_rate=0.99)
    assert not hint([], bench_stall_s=0.3)
