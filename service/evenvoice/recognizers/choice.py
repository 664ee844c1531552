"""Make the recognizer that the settings name. Only its own libraries are imported."""

from collections.abc import Callable

from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Recognizer
from evenvoice.recognizers.hub.files import folder_of
from evenvoice.recognizers.settings import RecognizerSettings


def fetch_model(settings: RecognizerSettings, tell: Callable[[str], None]) -> None:
    """Download the model that the settings name, if any and if need be. Do it once, before any worker starts."""
    if settings.recognizer:
        folder_of(settings.recognizer, tell)


def recognizer_for(settings: RecognizerSettings, idle_timeout: Seconds = 60) -> Recognizer:
    """`idle_timeout` is how long an unused PocketSphinx process is kept."""
    if settings.recognizer:
        from evenvoice.recognizers.hub.recognizer import HubRecognizer

        return HubRecognizer(settings, folder_of(settings.recognizer))
    match settings.kind:
        case "openai":
            from evenvoice.recognizers.upstream.openai import OpenAiUpstream

            return OpenAiUpstream(settings)
        case "wyoming":
            from evenvoice.recognizers.upstream.wyoming import WyomingUpstream

            return WyomingUpstream(settings)
        case "vosk":
            from evenvoice.recognizers.upstream.vosk import VoskUpstream

            return VoskUpstream(settings)
    from evenvoice.recognizers.sphinx.decoder import SphinxSettings
    from evenvoice.recognizers.sphinx.pool import SphinxPool

    return SphinxPool(SphinxSettings.of(settings), idle_timeout)
