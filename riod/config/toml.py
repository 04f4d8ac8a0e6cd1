"""The configuration's TOML form, with errors that name the key."""

import difflib
import json
import math
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
import tomli_w
from msgspec import inspect

from riod.config.root import FORMAT_VERSION, Config
from riod.errors import InputError
from riod.textfile import read_text

_SCHEMA = inspect.type_info(Config)


def load_config(
    path: Path | str | None = None, overrides: Iterable[str] = (), base: Config | None = None
) -> Config:
    """Lay a file, then `table.key=value` overrides, over `base` or the defaults."""
    config = base or Config()
    if path is not None:
        path = Path(path)
        config = parse_config(read_text(path, "config file"), str(path), path.parent, config)
    for override in overrides:
        config = _apply(config, _parse_override(override), f"--set {override}", Path())
    return config


def parse_config(
    text: str, source: str = "config", folder: Path | None = None, base: Config | None = None
) -> Config:
    """Parse TOML text. Relative paths in it start from `folder`, or stay as they are."""
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{source} is not valid TOML: {error}. "
            'Write key = value, with text in "straight quotes" and a point in decimals.'
        ) from error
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


def _parse_override(override: str) -> dict[str, Any]:
    name, equals, text = (part.strip() for part in override.partition("="))
    table, dot, key = name.partition(".")
    if not (equals and dot):
        raise InputError(f"--set {override}: write it as table.key=value.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text  # the shell has taken the quotes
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
        for name, value in _checked(changes, _SCHEMA, "", folder).items():
            tables[name] = tables[name] | value if isinstance(value, dict) else value
        return msgspec.convert(tables, Config)
    except (msgspec.ValidationError, ValueError) as error:
        problem, _, where = str(error).partition(" - at `$.")
        where = f"{where.rstrip('`')}: " if where else ""
        problem = re.sub(r"`(\w+)( \| null)?`", _plain_type, problem).rstrip(".")
        raise InputError(f"{source}: {where}{problem[:1].lower()}{problem[1:]}.") from error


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
        return [_checked(v, item, f"{name}[{i}]", folder) for i, v in enumerate(value)]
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
    if close := difflib.get_close_matches(key.lower(), list(siblings), n=1, cutoff=0.7):
        return f"The nearest is {prefix}{close[0]}"
    for table, values in msgspec.to_builtins(Config()).items():
        if isinstance(values, dict) and key in values:
            return f"It belongs under [{table}]"
    return f"Known here: {', '.join(siblings)}"
