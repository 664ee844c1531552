"""The answer to Wyoming's `describe` event."""

from wyoming.info import AsrModel, AsrProgram, Attribution, Info

from evenvoice import __version__
from evenvoice.recognizers.base import default_model
from evenvoice.server.worker.shared import Worker

# Claimed for a model that lists no languages, since Home Assistant hides a model that lacks the user's language.
_ANY_LANGUAGE = (
    "af ar az be bg bn bs ca cs cy da de el en es et eu fa fi fr gl gu he hi hr hu hy id is it ja ka kk kn ko lb lt "
    "lv mi mk ml mn mr ms nb ne nl no pa pl pt ro ru sk sl sr sv sw ta te th tl tr uk ur vi zh"
)


async def describe(worker: Worker) -> Info:
    """If the upstream is slow or down, its last known models are given, or Home Assistant would forget the service."""
    ours = Attribution("evenvoice", "")
    offered = await worker.models.get() or [default_model(worker.settings, "evenvoice")]
    models = [
        AsrModel(name, ours, True, name, None, list(languages) or _ANY_LANGUAGE.split()) for name, languages in offered
    ]
    program = AsrProgram("evenvoice", ours, True, "A recognizer behind the evenvoice front end", __version__, models)
    program.prefers_noise_reduction_enabled = False
    program.prefers_auto_gain_enabled = worker.settings.recognizer_target == "neural"  # That target has no AGC.
    program.requires_external_vad = not worker.settings.wyoming_endpointing
    return Info(asr=[program])
