"""Make the recognizer that the settings name. Only its own libraries are imported."""

from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Recognizer
from evenvoice.recognizers.settings import RecognizerSettings


def recognizer_for(settings: RecognizerSettings, idle_timeout: Seconds = 60) -> Recognizer:
    """`idle_timeout` is how long an unused PocketSphinx process is kept."""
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
