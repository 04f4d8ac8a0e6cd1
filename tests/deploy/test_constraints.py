import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
LINES = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if line[0] != "#"]
LOCKED = dict(line.partition(" ")[0].split("==") for line in LINES)


def test_the_lock_holds_one_version_of_each_name_and_nothing_else():
    assert len(LOCKED) == len(LINES)
    assert all(re.fullmatch(r"[\w-]+==[\w.]+( ; [^/@]+)?", line) for line in LINES)


def test_all_that_the_project_asks_for_is_locked_within_its_range():
    lists = [
        PROJECT["build-system"]["requires"],
        PROJECT["project"]["dependencies"],
        *PROJECT["project"]["optional-dependencies"].values(),
        *PROJECT["dependency-groups"].values(),
    ]
    for wanted in (Requirement(text) for texts in lists for text in texts):
        if wanted.name != "riod":
            version = LOCKED.get(canonicalize_name(wanted.name))
            assert version and version in wanted.specifier, f"run 'make constraints' for {wanted}"
