"""Streams that are served together give what each would give alone."""

import json
import sys
import time
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.exceptions import ConnectionClosed
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, Side, State

from evenvoice import Config, Frames, Processor
from evenvoice.engine.front.samples import to_pcm
from evenvoice.engine.stream.processor import push_together
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import StreamDecoder
from evenvoice.server.streams.shortcut import Shortcut
from support import Server, Transcript, pieces, process

SIZES = [0, 1, 125, 126, 3200, 16000, 65535, 65536]
CONFIGS = [
    {},
    {"preset": "lhotse", "deltas": 2},
    {"audio": True, "target": "classic", "sample_rate": 44100},
    {"preset": "telephone", "audio": True, "target": "neural", "focus": "near"},
]


def test_a_batch_gives_what_each_stream_gives_alone(speech, rng):
    together, alone = ([Processor(Config(**fields)) for fields in CONFIGS] for _ in range(2))
    for _ in range(30):
        chosen = rng.integers(len(CONFIGS), size=rng.integers(1, 9))  # Some come twice.
        blocks = [speech[rng.integers(30000) :][: rng.choice([0, 7, 160, 1600, 2999])] for _ in chosen]
        for n, block, got in zip(chosen, blocks, push_together([together[n] for n in chosen], blocks), strict=True):
            wanted = alone[n].push(block)
            for name in Frames.__annotations__.keys() - {"channels"}:
                np.testing.assert_array_equal(getattr(got, name), getattr(wanted, name), strict=True)
    assert [each.state() for each in together] == [each.state() for each in alone]


@pytest.mark.parametrize("encoding", ["s16le", "mulaw", "alaw"])
def test_the_quick_decoders_agree_with_the_general_one(rng, encoding):
    quick, general = (StreamDecoder(InputOptions(sample_rate=8000, encoding=encoding)) for _ in range(2))
    for size in (100, 1000, 3, 4, 5, 1000):
        data = rng.bytes(size)
        np.testing.assert_array_equal(quick.feed_scaled(data), 32768 * general.feed(data))


@given(
    st.lists(
        st.tuples(st.sampled_from(["audio"] * 4 + ["text", "parts", "ping"]), st.sampled_from(SIZES)), max_size=12
    ),
    st.randoms(),
)
def test_the_shortcut_keeps_the_messages_whole_and_in_order(kinds, random):
    """The websockets library writes the frames, and reads those that are passed on. The app is slow to take those."""
    wire, sent, got, queued, parser = b"", [], [], [], Protocol(Side.SERVER)
    for kind, size in kinds:
        data = bytes([65 + len(sent)]) * size
        frames = {
            "audio": [Frame(Opcode.BINARY, data)],
            "text": [Frame(Opcode.TEXT, data)],
            "parts": [Frame(Opcode.BINARY, data[:9], fin=False), Frame(Opcode.PING, b""), Frame(Opcode.CONT, data[9:])],
            "ping": [Frame(Opcode.PING, data[:100])],
        }[kind]
        wire, sent = wire + b"".join(frame.serialize(mask=True) for frame in frames), sent + [data] * (kind != "ping")
    parts = []

    def pass_on(data):
        parser.receive_data(data)
        for frame in (frame for frame in parser.events_received() if frame.opcode != Opcode.PING):
            parts.append(bytes(frame.data))
            if frame.fin:
                queued.append(b"".join(parts))
                parts.clear()

    def offer(data):
        return random.random() < 0.8 and not got.append(data)

    shortcut = Shortcut(SimpleNamespace(write_blocked=False, is_closing=lambda: False, pass_on=pass_on), offer)
    while wire or queued:
        cut = random.choice([1, 2, 3, 7, 1400, 9000, 70000])
        shortcut.receive(wire[:cut])
        wire = wire[cut:]
        if queued and (not wire or random.random() < 0.7):
            got.append(queued.pop(0))
            shortcut.unread -= 1
    assert got == sent and parser.parser_exc is None and shortcut.unread == 0


BAD_FRAMES = [
    Frame(Opcode.BINARY, b"unmasked").serialize(mask=False),
    b"\xc2\x81\0\0\0\0A",  # A reserved bit.
    b"\x83\x81\0\0\0\0A",  # A reserved opcode.
    b"\x80\x81\0\0\0\0A",  # A continuation of nothing.
    b"\x09\x80\0\0\0\0",  # A fragmented ping.
    b"\x89\xfe\0\x80\0\0\0\0" + bytes(128),  # A ping that is too long.
    b"\x82\xff" + b"\xff" * 8 + bytes(4),  # A length past any limit.
    Frame(Opcode.BINARY, b"begun", fin=False).serialize(mask=True),  # Whatever follows comes inside a message.
    Frame(Opcode.CLOSE, b"").serialize(mask=True),
]


class Reader:
    """The websockets library as a server. It closes at a bad frame, as uvicorn then does."""

    write_blocked = False

    def __init__(self):
        self.parser, self.messages = Protocol(Side.SERVER, max_size=1 << 20), []

    def pass_on(self, data):
        self.parser.receive_data(data)
        self.messages += [bytes(frame.data) for frame in self.parser.events_received() if frame.opcode == Opcode.BINARY]

    def is_closing(self):
        return self.parser.state != State.OPEN or bool(self.parser.parser_exc)


@given(st.lists(st.sampled_from([None] * 9 + BAD_FRAMES), max_size=8), st.randoms())
def test_the_shortcut_stops_at_a_bad_frame_where_the_library_does(frames, random):
    wire = b"".join(bad or Frame(Opcode.BINARY, bytes([n]) * 200).serialize(mask=True) for n, bad in enumerate(frames))
    alone, behind = Reader(), Reader()
    alone.pass_on(wire)
    shortcut = Shortcut(behind, lambda data: not behind.messages.append(data))
    while wire:
        cut = random.choice([1, 2, 7, 208, 1400])
        shortcut.receive(wire[:cut])
        wire = wire[cut:]
    assert behind.messages == alone.messages and repr(behind.parser.parser_exc) == repr(alone.parser.parser_exc)


def test_small_audio_takes_the_shortcut_and_answers_are_framed_as_the_library_reads_them():
    written, taken, parser = [], [], Protocol(Side.CLIENT)
    socket = SimpleNamespace(write_blocked=False, is_closing=lambda: False, write=written.append)
    shortcut = Shortcut(socket, lambda data: not taken.append(data))
    for piece in pieces(3 * Frame(Opcode.BINARY, bytes(3200)).serialize(mask=True), 1400):
        shortcut.receive(piece)
    assert taken == [bytes(3200)] * 3
    shortcut.send([*map(bytes, SIZES), "é"])
    parser.receive_data(*written)
    wanted = [*((Opcode.BINARY, bytes(size)) for size in SIZES), (Opcode.TEXT, "é".encode())]
    assert [(frame.opcode, frame.data) for frame in parser.events_received()] == wanted


TELLING = """
from evenvoice.cli.main import main
from evenvoice.server.streams.live_input import LiveInput

def feed(*arguments, feed=LiveInput.feed_by_shortcut):
    print("by the shortcut", flush=True)
    feed(*arguments)

LiveInput.feed_by_shortcut = feed
main()
"""


def test_a_live_stream_really_takes_the_shortcut_through_uvicorn(tmp_path, speech):
    server = Server(tmp_path, program=[sys.executable, "-c", TELLING])
    try:
        with server.connect("sample_rate=16000") as socket:
            socket.recv()
            for piece in pieces(speech[:32000].tobytes(), 3200):
                socket.send(piece)
                while isinstance(socket.recv(), str):
                    pass
    finally:
        server.kill()
    assert next(tmp_path.glob("*.log")).read_text().count("by the shortcut") >= 18


def test_a_bad_stream_and_a_deaf_one_touch_none_of_a_crowd(server, speech):
    takes = [speech[500 * n :][:16000] for n in range(36)]
    faulty = np.float32(takes[0] / 32768)
    faulty[8000] = np.nan
    with ExitStack() as held:
        queries = ["sample_rate=16000" + "&output=audio&deltas=2" * (n % 2) for n in range(len(takes))]
        sockets = [held.enter_context(server.connect(query, max_queue=None)) for query in queries]
        bad = held.enter_context(server.connect("sample_rate=16000&encoding=f32le", max_queue=None))
        deaf = held.enter_context(server.connect("sample_rate=8000&encoding=mulaw&output=audio", max_queue=1))
        deaf.close_timeout = 0
        for start in range(0, 16000, 800):
            time.sleep(0.02)
            deaf.send(bytes(range(250)) * 60)
            for socket, take in [*zip(sockets, takes, strict=True), (bad, faulty)]:
                with suppress(ConnectionClosed):
                    socket.send(take[start : start + 800].tobytes())
        for socket in sockets:
            socket.send(json.dumps({"type": "end"}))
        heard, refused = [*map(Transcript, sockets)], Transcript(bad)
    for n, (each, take) in enumerate(zip(heard, takes, strict=True)):
        assert each.binary == (to_pcm(process(take, audio=True).audio) if n % 2 else process(take).features.tobytes())
        assert (each.code, each.of("done")[0]["samples"]) == (1000, 16000)
    assert "NaN" in refused.of("error")[0]["error"]
    np.testing.assert_array_equal(refused.rows(), process(takes[0][:8000]).features)
