"""Tell the reader of a transcript when the focus has dropped most of the speech that it heard."""

from dataclasses import replace

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames, seconds_of
from evenvoice.recognizers.base import RecognitionOptions, Recognizer, Result, Session
from evenvoice.recognizers.talkers import TalkersSession


class _FocusedSession:
    def __init__(self, session: Session) -> None:
        self._session, self._kept, self._dropped = session, 0.0, 0.0

    async def accept(self, frames: Frames) -> list[Result]:
        self._kept += seconds_of(frames.speech)
        self._dropped += seconds_of(frames.dropped)
        return await self._session.accept(frames)

    async def end_utterance(self) -> Result:
        result, kept, dropped = await self._session.end_utterance(), self._kept, self._dropped
        self._kept = self._dropped = 0
        warning = (
            f"The focus took {dropped:.1f} s of the {kept + dropped:.1f} s of speech for a bystander's, "
            "and dropped them. If that voice is wanted, use focus=all."
        )
        return replace(result, warnings=[*result.warnings, warning]) if dropped > kept else result

    async def keep_alive(self) -> None:
        await self._session.keep_alive()

    async def close(self) -> None:
        await self._session.close()


async def open_session(recognizer: Recognizer, config: Config, options: RecognitionOptions) -> Session:
    session = await recognizer.open(config, options)
    if config.split:
        session = TalkersSession(session, recognizer, config, options)
    return _FocusedSession(session) if config.focus == "near" else session
