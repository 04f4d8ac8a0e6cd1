"""The configuration's TOML form, with errors that name the key."""

import difflib
import json
import math
import re
import tomllib
from collections.abc import Iterable
from itertools import zip_longest
from pathlib import Path
from typing import Any

import msgspec
import tomli_w
from msgspec import inspect

from riod.config.root import FORMAT_VERSION, Config
from riod.errors import InputError
from riod.textfile import read_text, refusing_deep_nesting

_SCHEMA = inspect.type_info(Config)
_EXTRA = "extra_radar"
_EXTRA_CURE = f"Give each further radar a table [[{_EXTRA}]], with double brackets"


def load_config(
    path: Path | str | None = None, overrides: Iterable[str] = (), base: Config | None = None
) -> Config:
    """Lay a file, then `table.key=value` overrides, over `base` or the defaults.

    Each changes only the keys that it names. The n-th `[[extra_radar]]`, or `extra_radar.n.key`,
    changes the n-th further radar or adds it; `extra_radar = []` removes them all.
    """
    config = base or Config()
    if path is not None:
        path = Path(path)
        config = parse_config(read_text(path, "config file"), str(path), path.parent, config)
    for override in overrides:
        source = f"--set {override if len(override) <= 200 else override[:40] + '...'}"
        with refusing_deep_nesting(source):
            config = _apply(config, _parse_override(override, source), source, Path())
    return config


def parse_config(
    text: str, source: str = "config", folder: Path | None = None, base: Config | None = None
) -> Config:
    """Parse TOML text. Relative paths in it start from `folder`, or stay as they are."""
    with refusing_deep_nesting(source):
        try:
            tables = tomllib.loads(text)
        except ValueError as error:
            cure = 'Write key = value, with text in "straight quotes" and a point in decimals'
            if re.search(r"radar',\) twice", str(error)):
                cure = _EXTRA_CURE
            raise InputError(f"{source} is not valid TOML: {error}. {cure}.") from error
        return _apply(base or Config(), tables, source, folder)


def dump_config(config: Config) -> str:
    """TOML text with every key, which parses back to `config`."""
    return tomli_w.dumps(_tables(config))


def _tables(config: Config) -> dict[str, Any]:
    def without_nulls(table: dict[str, Any]) -> dict[str, Any]:  # TOML has none
        return {key: value for key, value in table.items() if value is not None}

    tables: dict[str, Any] = json.loads(msgspec.json.encode(config), object_hook=without_nulls)
    if not config.extra_radar:
        del tables["extra_radar"]  # so that [[extra_radar]] can be added to a dump
    return tables


def _parse_override(override: str, source: str) -> dict[str, Any]:
    name, equals, text = (part.strip() for part in override.partition("="))
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        value = text  # the shell has taken the quotes
    table, dot, key = name.partition(".")
    if table.startswith(_EXTRA) and equals:
        if name == _EXTRA and isinstance(value, list):
            return {_EXTRA: value}
        if numbered := re.fullmatch(rf"{_EXTRA}\.(\d+)\.(.+)", name):
            return {_EXTRA: {numbered[1]: {numbered[2]: value}}}
        raise InputError(f"{source}: write it as {_EXTRA}.1.key=value, with the radar's number.")
    if not (equals and dot):
        raise InputError(f"{source}: write it as table.key=value.")
    return {table: {key: value}}


def _apply(config: Config, changes: dict[str, Any], source: str, folder: Path | None) -> Config:
    version = changes.get("version")
    if isinstance(version, int) and not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{source} has config version {version}, but this riod reads up to version "
            f"{FORMAT_VERSION}. Upgrade riod."
        )
    tables = _tables(config)
    try:
        if isinstance(changes.get("radar"), list):
            raise ValueError(f"there is one [radar], with single brackets. {_EXTRA_CURE}")
        if _EXTRA in changes:
            changes = changes | {_EXTRA: _listed(changes[_EXTRA], len(config.extra_radar))}
        for name, value in _checked(changes, _SCHEMA, "", folder).items():
            if name == _EXTRA and value:
                pairs = zip_longest(tables.get(name, []), value, fillvalue=dict[str, Any]())
                value = [old | new for old, new in pairs]
            tables[name] = tables[name] | value if isinstance(value, dict) else value
        return msgspec.convert(tables, Config)
    except (msgspec.ValidationError, ValueError) as error:
        problem, _, where = str(error).partition(" - at `$.")
        if where == f"{_EXTRA}`":
            problem = f"riod takes up to {problem.split()[-1]} beside [radar]. Remove the others"
        where = re.sub(rf"^{_EXTRA}\[(\d)]", lambda at: f"{_EXTRA}.{int(at[1]) + 1}", where)
        where = f"{where.rstrip('`')}: " if where else ""
        problem = re.sub(r"`(\w+)( \| null)?`", _plain_type, problem).rstrip(".")
        raise InputError(f"{source}: {where}{problem[:1].lower()}{problem[1:]}.") from error


def _listed(radars: Any, present: int) -> list[dict[str, Any]]:
    """The changes to the further radars, in their order, from a list or from tables by number."""
    if isinstance(radars, dict) and radars and all(map(str.isdecimal, radars)):
        numbered = {int(number): table for number, table in radars.items()}
        for number in numbered:
            if number == 0:
                raise ValueError(f"{_EXTRA} counts from 1. The first radar's keys are radar.key")
            if number > present + 1 and number - 1 not in numbered:
                raise ValueError(f"there is no {_EXTRA}.{number - 1} yet. Number them from 1")
        radars = [numbered.get(number + 1, {}) for number in range(max(numbered))]
    if not (isinstance(radars, list) and all(isinstance(table, dict) for table in radars)):
        raise ValueError(f"{_EXTRA} is a list of tables. {_EXTRA_CURE}")
    return radars


def _plain_type(match: re.Match[str]) -> str:
    words = {
        "float": "a number",
        "int": "a whole number",
        "str": "text",
        "bool": "true or false",
        "array": "a list",
        "object": "a table",
    }
    return words.get(match[1], match[1])


def _checked(value: Any, kind: inspect.Type, name: str, folder: Path | None) -> Any:
    """Refuse what msgspec would pass or word badly, and anchor relative paths."""
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{name}: expected a finite number, got {value}")
    if isinstance(value, str):
        value = value.strip()
        if "\ufffd" in value:
            raise ValueError(f"{name}: the text is in a legacy encoding. Save the file as UTF-8")
    if isinstance(kind, inspect.Metadata):
        value = _checked(value, kind.type, name, folder)
        path_kind = (kind.extra or {}).get("path")
        if path_kind and value and isinstance(value, str) and folder is not None:
            path = (folder / Path(value).expanduser()).absolute()
            if path_kind == "any" or "/" in value or path.exists():
                return str(path)
    elif isinstance(kind, inspect.LiteralType) and value not in kind.values:
        raise ValueError(f"{name}: {value!r} is not one of {', '.join(map(repr, kind.values))}")
    elif isinstance(value, list):
        item = getattr(kind, "item_type", inspect.AnyType())
        names = [f"{name}.{i + 1}" if name == _EXTRA else f"{name}[{i}]" for i in range(len(value))]
        return [_checked(v, item, at, folder) for v, at in zip(value, names, strict=True)]
    elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
        fields = {field.name: field.type for field in kind.fields}
        prefix = f"{name}." if name else ""
        for key in value:
            if key not in fields:
                raise ValueError(f"unknown key {prefix}{key}. {_suggest(key, prefix, fields)}")
        return {k: _checked(v, fields[k], prefix + k, folder) for k, v in value.items()}
    elif isinstance(value, dict):
        raise ValueError(f"{name}: expected a value, got a table")
    return value


def _suggest(key: str, prefix: str, siblings: Iterable[str]) -> str:
    if prefix + key == "radar.topic":
        return "The first radar's topic is bag.radar_topic"
    if close := difflib.get_close_matches(key.lower(), list(siblings), n=1, cutoff=0.7):
        return f"The nearest is {prefix}{close[0]}"
    for table, values in msgspec.to_builtins(Config()).items():
        if isinstance(values, dict) and key in values:
            return f"It belongs under [{table}]"
    return f"Known here: {', '.join(siblings)}"
