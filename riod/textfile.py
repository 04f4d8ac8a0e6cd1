"""Reads text files as people save them."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from riod.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Spaces that word processors and web pages leave behind, and the DOS end-of-file mark.
_INVISIBLE = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u3000": " ", "\u200b": None, "\ufeff": None, "\x1a": None}
)


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with any line ending.

    Bytes of a legacy code page become U+FFFD: harmless in a comment, and visible in a value.
    """
    text = data.decode(_encoding_of(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_INVISIBLE)


def text_lines(path: Path, longest: int = 1 << 20) -> Iterator[str]:
    """A large file's lines, decoded as by `decode_text`. A longer line comes in pieces."""
    with path.open("rb") as file:
        encoding = _encoding_of(file.read(256))
    with path.open(encoding=encoding, errors="replace") as file:
        while line := file.readline(longest):
            yield line if line.isascii() and "\x1a" not in line else line.translate(_INVISIBLE)


def read_text(path: Path, what: str, max_bytes: int = 1 << 20) -> str:
    """Return the text of `path`; `what` names the file's role in error messages."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise _unreadable(path, what, error) from error
    if len(data) > max_bytes:
        raise InputError(
            f"{path} is over {max_bytes} bytes, too large for a {what}. Check the path."
        )
    return decode_text(data)


def read_lines(path: Path, what: str) -> Iterator[str]:
    """As `read_text`, line by line, for a file of any length."""
    try:
        yield from text_lines(path)
    except OSError as error:
        raise _unreadable(path, what, error) from error


@contextmanager
def refusing_deep_nesting(source: object) -> Iterator[None]:
    """Wraps a parser of TOML, JSON, YAML or msgpack, which recurses once for each open bracket."""
    try:
        yield
    except RecursionError:
        raise InputError(
            f"{source} nests brackets too deeply to be read. "
            "It is damaged, or not meant for riod: replace it."
        ) from None


def _unreadable(path: Path, what: str, error: OSError) -> InputError:
    return InputError(
        f"cannot read the {what} {path}: {error.strerror}. Check the path and its permissions."
    )


def _encoding_of(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:256]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding
