"""Segments as SubRip and WebVTT."""

import html
from collections.abc import Iterator, Sequence

from evenvoice.recognizers.base import Timed


def _cues(segments: Sequence[Timed], point: str) -> Iterator[tuple[str, str]]:
    """Each one's times and text. A blank line would end a cue, and an arrow start another."""

    def clock(seconds: float) -> str:
        minutes, thousandths = divmod(round(1000 * seconds), 60_000)
        return f"{minutes // 60:02}:{minutes % 60:02}:{thousandths // 1000:02}{point}{thousandths % 1000:03}"

    for segment in segments:
        if text := " ".join(segment["text"].split()):
            yield f"{clock(segment['start'])} --> {clock(segment['end'])}", text.replace("-->", "- ->")


def srt(segments: Sequence[Timed]) -> str:
    return "".join(f"{n}\n{times}\n{text}\n\n" for n, (times, text) in enumerate(_cues(segments, ","), 1))


def vtt(segments: Sequence[Timed]) -> str:
    cues = (f"{times}\n{html.escape(text, quote=False)}\n\n" for times, text in _cues(segments, "."))
    return "WEBVTT\n\n" + "".join(cues)
