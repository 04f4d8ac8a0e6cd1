"""A ROS 2 bag's SQLite file."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

from riod.recording.formats.stored import Connection, Stored

_DEFINITIONS = (
    "SELECT topic_type, encoded_message_definition FROM message_definitions "
    "WHERE encoding = 'ros2msg'"
)


def messages(path: Path, complain: Callable[[str], None]) -> Iterator[Stored]:
    """A `Storage`. A file with a journal must be a working copy, as SQLite writes to it."""
    journals = (path.with_name(path.name + end) for end in ("-wal", "-journal"))
    unfinished = any(journal.is_file() and journal.stat().st_size for journal in journals)
    address = path.absolute().as_uri() + ("" if unfinished else "?immutable=1")
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            database.execute("PRAGMA writable_schema = ON")  # lets a file that is cut short open
            definitions = {}
            with suppress(sqlite3.OperationalError):  # they are stored since Iron
                definitions = dict(database.execute(_DEFINITIONS))
            connections = {
                number: Connection(str(name), str(kind), str(definitions.get(kind, "")))
                for number, name, kind in database.execute("SELECT id, name, type FROM topics")
            }
            rows = database.execute("SELECT topic_id, timestamp, data FROM messages ORDER BY id")
            for number, logged_ns, data in rows:
                if number in connections and type(logged_ns) is int and type(data) is bytes:
                    yield connections[number], logged_ns, data
    except (sqlite3.Error, UnicodeDecodeError) as error:
        complain(f"is cut short or damaged ({error}), and is read up to there")
