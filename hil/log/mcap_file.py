"""An MCAP file that is complete after every write, and that gains its index when it is closed."""

import os
import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path

import zstandard
from mcap import records as mcap
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC

from etes.design.errors import writing
from etes.files import check_output
from etes.hil.log.viewer_schemas import Schema

Message = tuple[str, int, bytes]  # its topic, its time in nanoseconds, and its JSON

_COMPRESSION = "zstd"
_RECORD = struct.Struct("<BQ")  # opcode and length
_CHUNK = struct.Struct(f"<QQQ8x{len(_COMPRESSION)}xQ")  # times, and the size before and after
_MESSAGE = struct.Struct("<BQHIQQ")  # as a record; then channel, sequence and two times
_CHANNEL = struct.Struct("<H")


def _serialised(*records: mcap.McapRecord) -> bytes:
    builder = RecordBuilder()
    for record in records:
        record.write(builder)
    return bytes(builder.end())  # type: ignore[no-untyped-call]


_DATA_END = _serialised(mcap.DataEnd(0))
_TAIL = _DATA_END + _serialised(mcap.Footer(0, 0, 0)) + MCAP0_MAGIC


def _is_device(path: Path) -> bool:
    """As /dev/null is."""
    with suppress(OSError):
        return path.is_char_device()
    return False


class LogFile:
    """Each append writes a chunk and a new footer over the old footer, so a killed run's opens.

    mcap's own writer has a footer only once it is finished, and keeps an index that grows with
    the run. This one uses the library's records, and reads its index back from the file at the end.
    """

    def __init__(self, path: Path, schemas: Mapping[str, Schema], *, overwrite: bool) -> None:
        if not (overwrite and _is_device(path)):
            check_output(path, overwrite=overwrite, replaces=".mcap")
        self.path = path
        self._existed = path.exists()
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            # An old log stays whole until there is something to put in its place.
            self._file = path.open("r+b" if self._existed else "x+b", buffering=0)
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._end = self._chunks = self._earliest = self._latest = 0
        self._counts: Counter[int] = Counter()
        self._numbers = {topic: number for number, topic in enumerate(schemas, 1)}
        self._schemas = self._channels = b""
        for topic, number in self._numbers.items():
            name, data = schemas[topic]
            schema = mcap.Schema(id=number, name=name, encoding="jsonschema", data=data)
            self._schemas += _serialised(schema)
            self._channels += _serialised(mcap.Channel(number, topic, "json", {}, schema_id=number))
        header = _serialised(mcap.Header(profile="", library="etes"))
        self._preamble = MCAP0_MAGIC + header + self._schemas + self._channels

    def append(self, messages: list[Message]) -> None:
        """On `OSError` the file is as it was."""
        content = bytearray()
        places: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for count, (topic, time, data) in enumerate(messages, self._counts.total() + 1):
            channel, length = self._numbers[topic], _MESSAGE.size - _RECORD.size + len(data)
            places[channel].append((time, len(content)))
            content += _MESSAGE.pack(Opcode.MESSAGE, length, channel, count % 2**32, time, time)
            content += data
        times = [time for _, time, _ in messages]
        chunk = mcap.Chunk(
            compression=_COMPRESSION,
            data=self._compressor.compress(content),
            message_start_time=min(times),
            message_end_time=max(times),
            uncompressed_crc=zlib.crc32(content),
            uncompressed_size=len(content),
        )
        indexes = (mcap.MessageIndex(channel, sorted(found)) for channel, found in places.items())
        data = (b"" if self._end else self._preamble) + _serialised(chunk, *indexes)
        self._replace_tail([data + _TAIL])
        self._earliest = min(self._earliest, *times) if self._end else min(times)
        self._latest = max(self._latest, *times)
        self._counts.update({channel: len(found) for channel, found in places.items()})
        self._chunks += 1
        self._end += len(data)

    def close(self) -> None:
        """On a full disk the log goes without its index, as a killed run's does."""
        with suppress(OSError):
            if self._end and self.path.is_file():
                self._replace_tail(self._summary())
        with suppress(OSError):
            os.fsync(self._file.fileno())
        self._file.close()
        if not self._end and not self._existed:
            self.path.unlink(missing_ok=True)

    def _replace_tail(self, pieces: Iterable[bytes]) -> None:
        place = self._end
        try:
            for piece in pieces:
                self._write_at(place, piece)
                place += len(piece)
            if not self._end and self.path.is_file():
                self._file.truncate()
        except OSError:
            with suppress(OSError):
                self._write_at(self._end, _TAIL if self._end else b"")
                self._file.truncate()
            raise

    def _write_at(self, place: int, data: bytes) -> None:
        self._file.seek(place)
        while data:
            data = data[self._file.write(data) :]

    def _summary(self) -> Iterator[bytes]:
        statistics = mcap.Statistics(
            attachment_count=0,
            channel_count=len(self._numbers),
            channel_message_counts=self._counts,
            chunk_count=self._chunks,
            message_count=self._counts.total(),
            message_end_time=self._latest,
            message_start_time=self._earliest,
            metadata_count=0,
            schema_count=len(self._numbers),
        )
        indexes = self._chunk_indexes()
        groups: dict[int, Iterable[bytes]] = {
            Opcode.SCHEMA: [self._schemas],
            Opcode.CHANNEL: [self._channels],
            Opcode.STATISTICS: [_serialised(statistics)],
            Opcode.CHUNK_INDEX: iter(lambda: _serialised(*islice(indexes, 1000)), b""),
        }
        yield _DATA_END
        start = place = self._end + len(_DATA_END)
        offsets = []
        for opcode, pieces in groups.items():
            first = place
            for piece in pieces:
                yield piece
                place += len(piece)
            offsets.append(mcap.SummaryOffset(opcode, first, place - first))
        yield _serialised(*offsets, mcap.Footer(start, place, 0)) + MCAP0_MAGIC

    def _chunk_indexes(self) -> Iterator[mcap.ChunkIndex]:
        """From the first bytes of each record: a chunk, and then the indexes of its messages."""
        place, index = len(self._preamble), None
        while place < self._end:
            self._file.seek(place)
            head = self._file.read(_RECORD.size + _CHUNK.size)
            if len(head) < _RECORD.size + _CHUNK.size:
                raise OSError("another program has cut the file")
            opcode, length = _RECORD.unpack_from(head)
            size = _RECORD.size + length
            if opcode == Opcode.CHUNK:
                if index:
                    yield index
                earliest, latest, whole, compressed = _CHUNK.unpack_from(head, _RECORD.size)
                index = mcap.ChunkIndex(
                    chunk_length=size,
                    chunk_start_offset=place,
                    compression=_COMPRESSION,
                    compressed_size=compressed,
                    message_end_time=latest,
                    message_index_length=0,
                    message_index_offsets={},
                    message_start_time=earliest,
                    uncompressed_size=whole,
                )
            elif index:
                index.message_index_offsets[_CHANNEL.unpack_from(head, _RECORD.size)[0]] = place
                index.message_index_length += size
            place += size
        if index:
            yield index
