"""Segments as SubRip and WebVTT."""

import html
from collections.abc import Iterator, Sequence

from evenvoice.recognizers.base import Timed


def _timestamp(seconds: float, decimal_mark: str) -> str:
    whole_seconds, milliseconds = divmod(round(1000 * seconds), 1000)
    minutes, second = divmod(whole_seconds, 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour:02}:{minute:02}:{second:02}{decimal_mark}{milliseconds:03}"


def _cues(segments: Sequence[Timed], decimal_mark: str) -> Iterator[tuple[str, str, str]]:
    """Each cue's times, its speaker if there are several, and its text."""
    has_several = len({str(segment.get("speaker")) for segment in segments}) > 1
    for segment in segments:
        if text := _one_line(segment["text"]):
            times = f"{_timestamp(segment['start'], decimal_mark)} --> {_timestamp(segment['end'], decimal_mark)}"
            speaker = _one_line(str(segment.get("speaker") or "")) if has_several else ""
            yield times, speaker, text


def _one_line(text: str) -> str:
    """A blank line would end a cue, and an arrow start another."""
    return " ".join(text.split()).replace("-->", "- ->")


def srt(segments: Sequence[Timed]) -> str:
    cues = []
    for number, (times, speaker, text) in enumerate(_cues(segments, ","), 1):
        label = f"{speaker}: " if speaker else ""
        cues.append(f"{number}\n{times}\n{label}{text}\n\n")
    return "".join(cues)


def vtt(segments: Sequence[Timed]) -> str:
    cues = []
    for times, speaker, text in _cues(segments, "."):
        voice = f"<v {html.escape(speaker, quote=False)}>" if speaker else ""
        cues.append(f"{times}\n{voice}{html.escape(text, quote=False)}\n\n")
    return "WEBVTT\n\n" + "".join(cues)
