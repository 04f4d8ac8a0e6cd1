"""The files of `riod/_fast/wire` share a namespace, so each must say what it takes from others."""

import re
from pathlib import Path

import pytest

MODULE = Path(__file__).resolve().parents[1] / "riod/_fast/wire.pyx"
FILES = [MODULE.parent / name for name in re.findall(r'include "(.*)"', MODULE.read_text())]
each_file = pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)


def code(file):
    return re.sub(r'""".*?"""|"[^"\n]*"|#[^\n]*', "", file.read_text(), flags=re.DOTALL)


def used(file):
    """Its names, without the attributes."""
    return set(re.findall(r"(?<![.\w])[A-Za-z_]\w*", code(file)))


def defined(file):
    """Its functions, classes, structs and constants."""
    text = code(file)
    functions = re.findall(r"^c?def [^(\n]*?(\w+)\(", text, re.MULTILINE)
    types = re.findall(r"^cdef (?:packed )?(?:class|struct) (\w+)", text, re.MULTILINE)
    constants = re.findall(r"^(?:cdef [\w* ]+ |    )?([A-Z][A-Z_\d]+) = ", text, re.MULTILINE)
    return {*functions, *types, *constants}


def imported(file):
    lists = re.findall(r"^(?:from \S+ )?c?import (\([^)]*\)|.*)", code(file), re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(lists)))


@each_file
def test_it_lists_what_it_takes_from_the_files_before_it(file):
    lines = re.findall(r"^# Uses (\w+\.pxi): (.*(?:\n#  .*)*)", file.read_text(), re.MULTILINE)
    listed = {other: set(re.findall(r"\w+", names)) for other, names in lines}
    taken = {other.name: used(file) & defined(other) for other in FILES if other != file}
    assert listed == {other: names for other, names in taken.items() if names}
    assert set(listed) <= {other.name for other in FILES[: FILES.index(file)]}


@each_file
def test_it_relies_on_no_other_file_s_imports(file):
    everyone_s = set().union(*map(imported, [MODULE, *FILES]))
    assert used(file) & everyone_s == imported(file)
