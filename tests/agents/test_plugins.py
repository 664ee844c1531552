"""Each plugin inside its framework's own input path."""

import asyncio
import inspect
import itertools
import re
import sys
from dataclasses import asdict
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
import soxr

from evenvoice import Config, EvenvoiceError, Frames
from support import ROOT, lacking, pieces, plain_filter, python


def ready(plugin):
    plugin._call._load.result()
    return plugin


@pytest.fixture
def pipecat_filter():
    if not find_spec("pipecat"):
        lacking("the package pipecat-ai")
    from evenvoice.pipecat import EvenvoiceFilter

    return lambda **fields: ready(EvenvoiceFilter(focus="near", **fields))


@pytest.fixture
def livekit_processor():
    if not (find_spec("livekit") and find_spec("livekit.agents")):
        lacking("the package livekit-agents")
    from evenvoice.livekit import EvenvoiceProcessor

    return ready(EvenvoiceProcessor(focus="near"))


def through_pipecat(audio_filter, frames):
    """The audio frames that a real input transport gives for `frames`, between its start and its clean-up."""
    from pipecat.frames.frames import InputAudioRawFrame, TextFrame
    from pipecat.processors.frame_processor import FrameDirection
    from pipecat.tests.utils import run_test
    from pipecat.transports.base_input import BaseInputTransport
    from pipecat.transports.base_transport import TransportParams

    class Microphone(BaseInputTransport):
        async def start(self, frame):
            await super().start(frame)
            await self.set_transport_ready(frame)

        async def process_frame(self, frame, direction):
            await super().process_frame(frame, direction)
            if isinstance(frame, TextFrame):
                for each in frames:
                    if isinstance(each, InputAudioRawFrame):
                        await self.push_audio_frame(each)
                    else:
                        await super().process_frame(each, direction)
                    await self._audio_in_queue.join()

        async def push_frame(self, frame, direction=FrameDirection.DOWNSTREAM):
            if isinstance(frame, InputAudioRawFrame):
                heard.append(np.frombuffer(frame.audio, "<i2").reshape(-1, frame.num_channels))
            else:
                await super().push_frame(frame, direction)

    heard, params = [], TransportParams(audio_in_enabled=True, audio_in_filter=audio_filter)
    asyncio.run(run_test(Microphone(params), frames_to_send=[TextFrame("begin")]))
    return heard


def pipecat_frames(x, rate=16000, size=320, user_id=None):
    from pipecat.frames.frames import InputAudioRawFrame, UserAudioRawFrame

    kind, x = partial(UserAudioRawFrame, user_id=user_id) if user_id else InputAudioRawFrame, x.reshape(len(x), -1)
    return [kind(piece.tobytes(), rate, x.shape[1]) for piece in pieces(x, size)]


def test_pipecats_participants_each_have_a_talker_of_their_own(pipecat_filter, television, speech):
    told, voices = {"tv": [], "voice": []}, {"tv": television.both[:320000], "voice": np.resize(speech, 320000)}
    each = pipecat_filter(on_frames=lambda frames, user_id: told[user_id].append(frames.dropped))
    turns = zip(*(pipecat_frames(x, user_id=name) for name, x in voices.items()), strict=True)
    heard = through_pipecat(each, [frame for pair in turns for frame in pair])
    for first, (name, x) in enumerate(voices.items()):
        apart = plain_filter(16000)
        np.testing.assert_array_equal(np.concatenate(heard[first::2]).ravel(), apart(x))
        np.testing.assert_array_equal(np.concatenate(told[name]), apart.frames.dropped)
        assert each.state(name) == apart.state() and apart.frames.dropped.any() == (name == "tv")
    assert each.state() == each.state("voice") and each.state("nobody") is None


def test_pipecats_next_caller_begins_anew_or_from_the_given_state(pipecat_filter, television):
    each, later = pipecat_filter(), television.alone[:48000]
    through_pipecat(each, pipecat_frames(television.under_the_user))
    state, forgetful = each.state(), pipecat_filter(state=each.state())
    forgetful.forget()
    assert "others" in state and "others" not in forgetful.state()
    through_pipecat(forgetful, pipecat_frames(later))
    stranger = np.concatenate(through_pipecat(forgetful, pipecat_frames(later, user_id="new")))
    anew, resumed, forgot = (
        np.concatenate(through_pipecat(one, pipecat_frames(later))).ravel()
        for one in (each, pipecat_filter(state=state), forgetful)
    )
    np.testing.assert_array_equal([anew, resumed], [plain_filter(16000, start)(later) for start in (None, state)])
    assert resumed.std() < 0.3 * min(anew.std(), forgot.std(), stranger.std())


def test_a_process_that_forks_while_the_kernels_load_filters_in_pipecats_transport(pipecat_filter):
    said = python(f"""
import os, sys, numpy as np
sys.path[:0] = {sys.path!r}
from evenvoice.pipecat import EvenvoiceFilter
from {__name__} import pipecat_frames, through_pipecat
each, x = EvenvoiceFilter(), np.random.default_rng(0).integers(-999, 999, 3200, np.int16)
assert not each._call._load.done()
if child := os.fork():
    os.waitpid(child, 0)
print(np.any(np.concatenate(through_pipecat(each, pipecat_frames(x))).ravel() != x), flush=True)
""")
    assert said.split() == ["True"] * 2


def test_help_lists_a_plugins_keywords(pipecat_filter, livekit_processor):
    for plugin in (pipecat_filter(), livekit_processor):
        shown = inspect.signature(type(plugin)).parameters
        assert shown.keys() > asdict(Config()).keys() and shown["focus"].default == "all"


def test_pipecats_transport_with_stereo_a_switch_and_a_new_rate(pipecat_filter, speech):
    from pipecat.frames.frames import FilterEnableFrame

    stereo = soxr.resample(speech[:48000].reshape(2, -1).T.copy(), 16000, 48000)
    first, shorter = pipecat_frames(stereo[:48000], 48000, 960), pipecat_frames(stereo[48000:], 48000, 480)
    heard = through_pipecat(
        pipecat_filter(), [*first, FilterEnableFrame(False), *shorter, *pipecat_frames(speech[:8000])]
    )
    assert [frame.shape for frame in heard] == [(960, 2)] * 50 + [(480, 2)] * 50 + [(320, 1)] * 25
    np.testing.assert_array_equal(np.concatenate(heard[:50]).T, [(plain := plain_filter(48000))(stereo[:48000])] * 2)
    wide, narrow = plain.delay, plain_filter(16000).delay
    np.testing.assert_array_equal(np.concatenate(heard[51:100]), stereo[48480 - wide : -wide])
    np.testing.assert_array_equal(np.concatenate(heard[107:]).ravel(), speech[2240 - narrow : 8000 - narrow])


def test_pipecats_filter_on_bytes_from_no_frame(pipecat_filter, speech, caplog):
    from pipecat.frames.frames import FilterUpdateSettingsFrame

    each, stereo = pipecat_filter(channels=2), speech[:16000].reshape(2, -1).T
    with pytest.raises(EvenvoiceError, match="Call start"):
        asyncio.run(each.filter(stereo.tobytes()))
    asyncio.run(each.start(8000))
    out = np.frombuffer(asyncio.run(each.filter(stereo.tobytes())), "<i2").reshape(-1, 2)
    np.testing.assert_array_equal(out.T, [plain_filter(8000)(stereo)] * 2)
    asyncio.run(each.process_frame(FilterUpdateSettingsFrame({"focus": "all"})))
    assert "ignores a FilterUpdateSettingsFrame" in caplog.text
    with pytest.raises(EvenvoiceError, match="channels cannot be 0"):
        pipecat_filter(channels=0)


def through_livekit(processor, x, count, identity="caller"):
    """The first frames that an agent's real input stream gives for `x`, at 24 kHz, and the samples that it filtered.

    The track is local, so no server is needed.
    """
    from livekit import rtc
    from livekit.agents.voice.room_io._input import _ParticipantAudioInputStream

    rate, given, process = 24000, [], processor._process

    async def listen():
        source = rtc.AudioSource(rate, 1, queue_size_ms=5000)
        track = rtc.LocalAudioTrack.create_audio_track("microphone", source)
        publication = SimpleNamespace(sid="track", source=rtc.TrackSource.SOURCE_MICROPHONE, audio_features=[])
        options = {"auto_gain_control": False, "pre_connect_audio_handler": None}
        stream = _ParticipantAudioInputStream(
            room := rtc.Room(), sample_rate=rate, num_channels=1, noise_cancellation=processor, **options
        )
        stream.set_participant(identity)
        room.emit("track_subscribed", track, publication, SimpleNamespace(identity=identity, track_publications={}))
        wide = soxr.resample(x, 16000, rate)
        await source.capture_frame(rtc.AudioFrame(wide.tobytes(), rate, 1, len(wide)))
        frames = [await anext(stream) for _ in range(count)]
        await stream.aclose()
        await source.aclose()
        return frames

    processor._process = lambda frame: given.append(np.array(frame.data)) or process(frame)
    frames, processor._process = asyncio.run(listen()), process
    return frames, given


def test_livekits_next_caller_begins_from_the_given_state_and_drops_are_told(livekit_processor, television):
    learner, told = plain_filter(16000), []
    learner(television.under_the_user)
    each = ready(
        type(livekit_processor)(focus="near", state=learner.state(), on_frames=lambda frames, _: told.append(frames))
    )
    for _ in range(2):
        frames, given = through_livekit(each, television.alone[:48000], 40)
        wanted = plain_filter(24000, learner.state())(np.concatenate(given[:40]))
        np.testing.assert_array_equal(np.concatenate([frame.data for frame in frames]), wanted)
    assert np.mean(Frames.join(told).dropped > 0.5) > 0.3 and each.state() != learner.state()


def test_a_livekit_agents_input_with_a_switch(livekit_processor, speech):
    rate, size, process, count = 24000, 1200, livekit_processor._process, itertools.count(1)

    def switching(frame):
        out = process(frame)
        livekit_processor.enabled = not 20 <= next(count) < 30
        return out

    livekit_processor._process = switching
    frames, given = through_livekit(livekit_processor, speech[:48000], 40)
    assert {(each.sample_rate, each.num_channels, each.samples_per_channel) for each in frames} == {(rate, 1, size)}
    x, out = np.concatenate(given[:40]), np.array([each.data for each in frames])
    filtered = plain_filter(rate)(x).reshape(-1, size)
    late = np.roll(x, plain_filter(rate).delay).reshape(-1, size)
    assert not np.array_equal(filtered[21:30], late[21:30])
    np.testing.assert_array_equal(out[:20], filtered[:20])
    np.testing.assert_array_equal(out[21:30], late[21:30])
    np.testing.assert_array_equal(out[31:], filtered[31:])


def test_livekits_processor_starts_anew_only_for_another_participant(livekit_processor, speech):
    from livekit import rtc

    def heard_from(identity):
        livekit_processor._on_stream_info_updated(room_name="", participant_identity=identity, publication_sid="")
        out = livekit_processor._process(frame)
        assert out.userdata == {"mark": 1}
        return bytes(out.data)

    frame = rtc.AudioFrame(speech[:16000].tobytes(), 16000, 2, 8000, userdata={"mark": 1})
    first, again, unnamed, other = map(heard_from, ["Ada", "Ada", "", "Ben"])
    assert first == other and first not in (again, unnamed)
    livekit_processor.enabled = False
    assert livekit_processor.enabled is False


def test_the_docs_examples_run_as_typed(pipecat_filter, livekit_processor):
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/agents.md").read_text(), re.DOTALL):
        exec(example, names)
    exec(re.search(r"```python\n(from evenvoice.pipecat.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    assert type(names["params"].audio_in_filter) is type(pipecat_filter())
    names["server"].setup_fnc(process := SimpleNamespace(userdata={}))
    assert type(names["room_options"](process).audio_input.noise_cancellation) is type(livekit_processor)
