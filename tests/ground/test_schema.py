import re
import subprocess
import sys
from pathlib import Path

import msgpack
import msgspec

from riod import telemetry
from tests.ground.flight import flying
from tests.ground.garbage import frames

PAGE = (Path(__file__).parents[2] / "docs" / "telemetry.md").read_text(encoding="utf-8")


def test_the_subscriber_example_runs():
    example = re.search(r"```python\n(.*?)```", PAGE, re.S)[1]
    assert len(example.splitlines()) <= 10
    with flying() as flight:
        command = [sys.executable, "-uc", example, flight.endpoint]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            line = process.stdout.readline()
            process.kill()
    assert re.fullmatch(r"[\d.]+ tracking \[.*, 1\.25\]\n", line)


def test_every_field_is_documented_under_its_topic():
    for kind in telemetry.TOPICS.values():
        topic = kind.__name__.removesuffix("Message").lower().replace("mappose", "pose")
        section = PAGE.partition(f"### {topic}\n")[2].partition("\n##")[0]
        cells = re.findall(r"^\| (`.*?) \|", section, re.M)
        documented = {name for cell in cells for name in re.findall(r"`(\w+)`", cell)}
        assert documented | {"version", "timestamp"} == set(kind.__struct_fields__)


def test_version_1_is_still_read_and_none_of_its_fields_has_gone():
    sample = msgpack.unpackb((Path(__file__).parent / "data/telemetry-1.msgpack").read_bytes())
    assert len(sample) == 4
    for topic, body in sample:
        now = msgpack.unpackb(msgspec.msgpack.encode(telemetry.decode([topic, body])))
        assert msgpack.unpackb(body).items() <= now.items()


def test_fields_and_topics_of_a_later_riod_are_ignored():
    assert telemetry.decode(frames(b"status", novelty=[1])).state == "tracking"
    assert telemetry.decode([b"novelty", b"?"]) is None
