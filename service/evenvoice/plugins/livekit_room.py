"""Listen to each audio track that a LiveKit agent publishes, as it leaves, and tell the filter what is being played."""

import asyncio

from livekit import rtc

from evenvoice.plugins.loudspeaker import Loudspeaker


class RoomTap:
    def __init__(self, loudspeaker: Loudspeaker, room: rtc.Room, rate: int) -> None:
        self._loudspeaker = loudspeaker
        self._rate = rate
        self._listeners: dict[rtc.LocalTrackPublication, asyncio.Task[None]] = {}
        room.on("local_track_published", self._begin)
        room.on("local_track_unpublished", self._end)
        room.on("disconnected", self._end_all)
        if room.isconnected():
            for publication in room.local_participant.track_publications.values():
                self._begin(publication, publication.track)

    def _begin(self, publication: rtc.LocalTrackPublication, track: rtc.Track | None) -> None:
        if isinstance(track, rtc.LocalAudioTrack) and publication not in self._listeners:
            stream = rtc.AudioStream(track, sample_rate=self._rate, num_channels=1)
            self._listeners[publication] = asyncio.create_task(self._listen(stream))

    def _end(self, publication: rtc.LocalTrackPublication) -> None:
        if listener := self._listeners.pop(publication, None):
            listener.cancel()

    def _end_all(self, *_: object) -> None:
        for publication in list(self._listeners):
            self._end(publication)

    async def _listen(self, stream: rtc.AudioStream) -> None:
        try:
            async for event in stream:
                self._loudspeaker.play(stream, event.frame.data.tobytes(), self._rate, 1)
        finally:
            self._loudspeaker.remove(stream)
            await stream.aclose()
