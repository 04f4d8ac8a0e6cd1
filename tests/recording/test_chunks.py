"""Our chunks and indexes against those of the mcap package."""

import tracemalloc
from io import BytesIO

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.reader import make_reader
from mcap.stream_reader import get_chunk_data_stream

from riod.config import Config
from riod.recording.writer import RecordingWriter
from tests.recording.helpers import every_kind


def commit_often(file, commits):
    writer, items = RecordingWriter(file, Config()), every_kind()
    for commit in range(commits):
        for number, item in enumerate(items, commit * len(items)):
            writer.add(number, item)
        writer.commit()
    return writer


def record_at(data, offset):
    """Past its opcode and length."""
    return ReadDataStream(BytesIO(data[offset + 9 :]))


def test_every_index_leads_to_its_message(tmp_path):
    with (tmp_path / "file").open("wb", buffering=0) as file:
        commit_often(file, 3).finish()
    data, sequences = (tmp_path / "file").read_bytes(), []
    reader = make_reader(BytesIO(data), validate_crcs=True)
    assert [metadata.name for metadata in reader.iter_metadata()] == ["riod"]
    for index in reader.get_summary().chunk_indexes:
        chunk = records.Chunk.read(record_at(data, index.chunk_start_offset))
        stream, size = get_chunk_data_stream(chunk, validate_crc=True)
        assert (size, len(chunk.data)) == (index.uncompressed_size, index.compressed_size)
        assert (
            min(index.message_index_offsets.values())
            == index.chunk_start_offset + index.chunk_length
        )
        inside = stream.read(size)
        for channel, offset in index.message_index_offsets.items():
            for log_ns, at in records.MessageIndex.read(record_at(data, offset)).records:
                message = records.Message.read(record_at(inside, at), length=22)
                assert (message.channel_id, message.log_time) == (channel, log_ns)
                assert index.message_start_time <= log_ns <= index.message_end_time
                sequences.append(message.sequence)
    assert sorted(sequences) == list(range(3 * len(every_kind())))


def test_a_commit_leaves_little_in_memory(tmp_path):
    with (tmp_path / "file").open("wb", buffering=0) as file:
        tracemalloc.start()
        writer = commit_often(file, 300)
        held_bytes, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert held_bytes / writer.commits < 300
