"""An agent's output is fed back into its input, in each framework's real pipeline."""

import asyncio
from importlib.util import find_spec
from types import SimpleNamespace
from unittest.mock import AsyncMock, MagicMock

import numpy as np
import pytest
import soxr

from evenvoice.plugins import loudspeaker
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


def test_livekits_agent_with_an_output_of_its_own_hears_the_user_and_not_itself(voices):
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
        assert processor._call.loudspeaker.queues[0].queued
        await session.interrupt(force=True)
        assert not processor._call.loudspeaker.queues[0].queued and not queued
        for each in (stream, source, session):
            await each.aclose()
        return heard

    queued, handed_over = [], asyncio.Event()
    check(asyncio.run(call()), *voices)


@pytest.mark.parametrize("mixed", [[None], ["other"], [None, "other"], []], ids=str)
def test_pipecats_mixers_and_destinations_are_all_cancelled_for_a_caller_who_joins_late(voices, monkeypatch, mixed):
    """The two destinations play in step, 200 and 220 ms before their echoes, on a clock that the test keeps."""
    if not find_spec("pipecat"):
        lacking("the package pipecat-ai")
    from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
    from pipecat.frames.frames import InputAudioRawFrame, TTSAudioRawFrame
    from pipecat.pipeline.pipeline import Pipeline
    from pipecat.pipeline.runner import PipelineRunner
    from pipecat.pipeline.task import PipelineTask
    from pipecat.transports.base_input import BaseInputTransport
    from pipecat.transports.base_output import BaseOutputTransport
    from pipecat.transports.base_transport import TransportParams

    from evenvoice.pipecat import EvenvoiceFilter

    joins, ends = 130, 400  # Frames.
    sounds = {None: np.resize(voices[0], 10 * RATE), "other": np.resize(voices[0][:100000][::-1], 10 * RATE)}
    air, senders, heard, cleaned = {name: [np.zeros(FRAME)] * 20 for name in sounds}, {}, [], []
    monkeypatch.setattr(loudspeaker, "time", SimpleNamespace(monotonic=lambda: len(heard) * FRAME / RATE))

    class Music(BaseAudioMixer):
        def __init__(self, name):
            self._name, self._frames = name, iter(sounds[name].reshape(-1, FRAME))

        async def mix(self, audio):
            senders[asyncio.current_task()] = self._name
            return next(self._frames).tobytes()

        start = stop = process_frame = AsyncMock()

    class Ready:
        async def start(self, frame):
            await super().start(frame)
            await self.set_transport_ready(frame)

    class Microphone(Ready, BaseInputTransport):
        pass

    class Loudspeaker(Ready, BaseOutputTransport):
        async def write_audio_frame(self, frame):
            name = senders.get(asyncio.current_task(), frame.transport_destination)
            air[name].append(np.frombuffer(frame.audio, "<i2"))
            if await in_step.wait() == 0:
                heard.append(np.int16(0.4 * air[None][-11] + 0.3 * air["other"][-12]))
                if len(heard) > joins:
                    await microphone.push_audio_frame(InputAudioRawFrame(heard[-1].tobytes(), RATE, 1))
                    await microphone._audio_in_queue.join()
            await in_step.wait()
            if len(heard) == ends:
                finished.set()
                await asyncio.Future()
            return True

    async def call():
        nonlocal microphone
        audio_filter = EvenvoiceFilter(noise="none", on_frames=lambda frames, _: cleaned.append(frames.audio))
        params = TransportParams(
            audio_in_enabled=True,
            audio_in_filter=audio_filter,
            audio_out_enabled=True,
            audio_out_10ms_chunks=2,
            audio_out_destinations=["other"],
            audio_out_mixer={name: Music(name) for name in mixed},
        )
        task = PipelineTask(Pipeline([microphone := Microphone(params), Loudspeaker(params), audio_filter.playback()]))
        audio_filter._call._load.result()
        for name in sounds.keys() - set(mixed):
            (frame := TTSAudioRawFrame(sounds[name].tobytes(), RATE, 1)).transport_destination = name
            await task.queue_frame(frame)
        running = asyncio.create_task(PipelineRunner(handle_sigint=False).run(task))
        await asyncio.wait_for(finished.wait(), 60)
        await task.cancel()
        await running

    microphone, in_step, finished = None, asyncio.Barrier(2), asyncio.Event()
    asyncio.run(call())
    assert decibels(32768 * np.concatenate(cleaned)[32000:]) < decibels(heard[joins + 100 :]) - 25


def test_livekits_greeting_and_background_sound_are_cancelled_in_a_room(voices):
    """The session, its room's input and output, and the tracks are real, and run in real time. Only the server is not.

    The caller's microphone hears each track that the agent publishes, 150 ms later.
    """
    if not (find_spec("livekit") and find_spec("livekit.agents")):
        lacking("the package livekit-agents")
    from livekit import rtc
    from livekit.agents import Agent, AgentSession, BackgroundAudioPlayer, room_io

    from evenvoice.livekit import EvenvoiceProcessor

    async def frames_of(sound, rate):
        for frame in sound.reshape(-1, rate // 50):
            yield rtc.AudioFrame(frame.tobytes(), rate, 1, len(frame))

    class Greeter(Agent):
        async def on_enter(self):
            self.session.say("", audio=frames_of(np.resize(voices[0], 9 * RATE), RATE))

    class Room(rtc.Room):
        local_participant = MagicMock(identity="agent", track_publications={}, set_attributes=AsyncMock())

        @property
        def remote_participants(self):
            return {"caller": caller}

        def isconnected(self):
            return True

    async def publish_track(track, _):
        publication = MagicMock(track=track, sid=track.name, wait_for_subscription=AsyncMock())
        room.emit("local_track_published", publication, track)
        air[track.name] = [np.zeros(RATE // 100)] * 15
        listeners.append(asyncio.create_task(listen(track)))
        return publication

    async def listen(track):
        stream = rtc.AudioStream(track, sample_rate=RATE, num_channels=1)
        try:
            async for event in stream:
                air[track.name].append(np.array(event.frame.data))
                if not heard:  # What is played before the microphone begins does not wait for it.
                    del air[track.name][:-16]
                if track.name == "roomio_audio":
                    heard.append(np.int16(sum(0.4 * frames.pop(0) for frames in air.values() if frames)))
                    await source.capture_frame(rtc.AudioFrame(heard[-1].tobytes(), RATE, 1, RATE // 100))
        finally:
            await stream.aclose()

    async def call():
        nonlocal room, source
        room, source = Room(), rtc.AudioSource(RATE, 1)
        room.local_participant.configure_mock(publish_track=publish_track, send_bytes=AsyncMock())
        processor = EvenvoiceProcessor(noise="none", on_frames=lambda frames, _: cleaned.append(frames.audio))
        processor.listen_to(room)
        await asyncio.wrap_future(processor._call._load)
        session = AgentSession(vad=None, turn_handling={"turn_detection": "manual"})
        audio = room_io.AudioInputOptions(noise_cancellation=processor, pre_connect_audio=False)
        options = room_io.RoomOptions(audio_input=audio, text_input=False, text_output=False)
        await session.start(Greeter(instructions=""), room=room, room_options=options)
        music = frames_of(np.resize(soxr.resample(voices[0][::-1].copy(), RATE, 40000), 12 * 48000), 48000)
        await (background := BackgroundAudioPlayer(ambient_sound=music)).start(room=room)
        microphone = SimpleNamespace(sid="track", source=rtc.TrackSource.SOURCE_MICROPHONE, audio_features=[])
        room.emit("track_subscribed", rtc.LocalAudioTrack.create_audio_track("microphone", source), microphone, caller)
        async with asyncio.timeout(60):
            while len(heard) < 750:
                await asyncio.sleep(0.1)
        assert air.keys() == {"roomio_audio", "background_audio"}
        room.emit("disconnected", None)
        for each in listeners:
            each.cancel()
        for each in (background, session, source):
            await each.aclose()

    standard = rtc.ParticipantKind.PARTICIPANT_KIND_STANDARD
    caller = MagicMock(identity="caller", kind=standard, attributes={}, track_publications={})
    room, source, air, listeners, heard, cleaned = None, None, {}, [], [], []
    asyncio.run(call())
    left = decibels(32768 * np.concatenate(cleaned)[2 * 16000 : 7 * 16000].reshape(10, -1), axis=1)
    assert np.quantile(left, 0.3) < decibels(heard[200:700]) - 25  # A stall of the machine moves the delay for a while.
