"""An agent's output is fed back into its input, in each framework's real pipeline."""

import asyncio
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
import soxr

from support import decibels, lacking

RATE, FRAME = 24000, 480
ECHO_DELAY = 10  # Frames.
ALONE, BOTH = slice(2 * RATE, 4 * RATE), slice(9 * RATE // 2, 6 * RATE)


@pytest.fixture
def voices(speech):
    """The agent talks for 6 s. The user breaks in after 4.3 s."""
    wide = soxr.resample(speech, 16000, RATE)
    user = np.pad(wide[RATE // 2 :], (43 * RATE // 10, 0))[: 6 * RATE]
    return np.resize(soxr.resample(speech[::-1], 16000, 1.3 * RATE), 6 * RATE), user


class Room:
    """The microphone's frames: the user, and what was played a little earlier."""

    def __init__(self, user):
        self._user, self._air = iter(user.reshape(-1, FRAME)), [np.zeros(FRAME)] * ECHO_DELAY

    def hear(self, played):
        self._air.append(played)
        return np.int16(np.clip(0.6 * self._air.pop(0) + next(self._user, 0), -32768, 32767))


def check(heard, agent, user):
    assert decibels(heard[ALONE]) < decibels(0.6 * agent[ALONE]) - 25
    assert abs(decibels(heard[BOTH]) - decibels(user[BOTH])) < 3


def test_pipecats_bot_hears_the_user_and_not_itself(voices):
    if not find_spec("pipecat"):
        lacking("the package pipecat-ai")
    from pipecat.frames.frames import InputAudioRawFrame, TTSAudioRawFrame
    from pipecat.pipeline.pipeline import Pipeline
    from pipecat.processors.frame_processor import FrameDirection
    from pipecat.tests.utils import run_test
    from pipecat.transports.base_input import BaseInputTransport
    from pipecat.transports.base_output import BaseOutputTransport
    from pipecat.transports.base_transport import TransportParams

    from evenvoice.pipecat import EvenvoiceFilter

    class Ready:
        async def start(self, frame):
            await super().start(frame)
            await self.set_transport_ready(frame)

    class Microphone(Ready, BaseInputTransport):
        async def push_frame(self, frame, direction=FrameDirection.DOWNSTREAM):
            if isinstance(frame, InputAudioRawFrame):
                heard.append(np.frombuffer(frame.audio, "<i2"))
            else:
                await super().push_frame(frame, direction)

        async def stop(self, frame):
            pass  # The loudspeaker has yet to play.

    class Loudspeaker(Ready, BaseOutputTransport):
        async def write_audio_frame(self, frame):
            await microphone.push_audio_frame(
                InputAudioRawFrame(room.hear(np.frombuffer(frame.audio, "<i2")).tobytes(), RATE, 1)
            )
            await microphone._audio_in_queue.join()
            await asyncio.sleep(0.002)
            return True

    async def call():
        nonlocal microphone
        audio_filter, output = EvenvoiceFilter(), {"audio_out_10ms_chunks": 2, "audio_out_end_silence_secs": 0}
        params = TransportParams(audio_in_enabled=True, audio_in_filter=audio_filter, audio_out_enabled=True, **output)
        pipeline = Pipeline([microphone := Microphone(params), Loudspeaker(params), audio_filter.playback()])
        audio_filter._call._load.result()
        await run_test(pipeline, frames_to_send=[TTSAudioRawFrame(voices[0].tobytes(), RATE, 1)])

    heard, room, microphone = [], Room(voices[1]), None
    asyncio.run(call())
    check(np.concatenate(heard), *voices)


def test_livekits_agent_hears_the_user_and_not_itself(voices):
    """A real session hands over all of its turn at once. The room's input stream is real too, on a local track."""
    if not (find_spec("livekit") and find_spec("livekit.agents")):
        lacking("the package livekit-agents")
    from livekit import rtc
    from livekit.agents import Agent, AgentSession
    from livekit.agents.voice.io import AudioOutput, AudioOutputCapabilities
    from livekit.agents.voice.room_io._input import _ParticipantAudioInputStream

    from evenvoice.livekit import EvenvoiceProcessor

    class Loudspeaker(AudioOutput):
        async def capture_frame(self, frame):
            await super().capture_frame(frame)
            queued.extend(np.array(frame.data).reshape(-1, FRAME))

        def flush(self):
            super().flush()
            handed_over.set()

        def clear_buffer(self):
            queued.clear()
            self.on_playback_finished(playback_position=0, interrupted=True)

    async def speech():
        for frame in np.resize(voices[0], 9 * RATE).reshape(-1, FRAME):
            yield rtc.AudioFrame(frame.tobytes(), RATE, 1, FRAME)

    async def call():
        processor, session, source = (
            EvenvoiceProcessor(),
            AgentSession(vad=None, turn_handling={"turn_detection": "manual"}),
            rtc.AudioSource(RATE, 1, 9000),
        )
        session.output.audio = Loudspeaker(
            label="test", capabilities=AudioOutputCapabilities(pause=False), sample_rate=RATE
        )
        await session.start(Agent(instructions=""))
        session.output.audio = processor.playback(session.output.audio)
        processor._call._load.result()
        session.say("", audio=speech())
        await handed_over.wait()
        options = {"auto_gain_control": False, "pre_connect_audio_handler": None, "noise_cancellation": processor}
        stream = _ParticipantAudioInputStream(room := rtc.Room(), sample_rate=RATE, num_channels=1, **options)
        stream.set_participant("caller")
        publication = SimpleNamespace(sid="track", source=rtc.TrackSource.SOURCE_MICROPHONE, audio_features=[])
        air = Room(voices[1])
        sound = np.concatenate([air.hear(frame) for frame in queued[:300]])
        await source.capture_frame(rtc.AudioFrame(sound.tobytes(), RATE, 1, len(sound)))
        track = rtc.LocalAudioTrack.create_audio_track("microphone", source)
        room.emit("track_subscribed", track, publication, SimpleNamespace(identity="caller", track_publications={}))
        heard = np.concatenate([np.array((await anext(stream)).data) for _ in range(120)])
        assert processor._call.playback._queue
        await session.interrupt(force=True)
        assert not processor._call.playback._queue and not queued
        for each in (stream, source, session):
            await each.aclose()
        return heard

    queued, handed_over = [], asyncio.Event()
    check(asyncio.run(call()), *voices)
