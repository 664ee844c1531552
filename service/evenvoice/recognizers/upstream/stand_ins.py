"""Choose another model where the server lacks one of OpenAI's, which clients name out of habit.

The client's fields are then remade to suit the stand-in.
"""

import re

from evenvoice.recognizers.base import TIME_FIELDS
from evenvoice.recognizers.upstream.openai_answers import Models
from evenvoice.recognizers.upstream.refusals import LANGUAGE_FIELDS, Fields

DEFAULT_MODEL = "whisper-1"
_SUCCESSOR = "gpt-transcribe"  # OpenAI ends its others on 2027-02-26. This one takes `languages[]`, and gives no times.
_OPENAI_NAME = re.compile(r"whisper-1|gpt-[\w.-]*(transcribe|whisper)[\w.-]*")
_GPT_FIELDS = (  # Whisper has no such fields, and some of its servers refuse what they do not know.
    "include[]",
    "keywords[]",
    "chunking_strategy",
    "known_speaker_names[]",
    "known_speaker_references[]",
)


def candidates(named: str, refused: str, listed: Models, operators_choice: str | None) -> list[str]:
    """The models to try, in order. `named` is the client's, and `refused` is that one or its former stand-in."""
    if not _OPENAI_NAME.fullmatch(named):
        return []
    possible = listed.names or [named, _SUCCESSOR]  # An OpenAI key may lack the right to list models.
    found = [
        named if named in possible else None,
        operators_choice,
        _SUCCESSOR if _SUCCESSOR in possible else None,
        listed.transcribing[0] if len(listed.transcribing) == 1 else None,
        DEFAULT_MODEL,  # Many servers answer to it, and do not list it.
    ]
    return [name for name in dict.fromkeys(found) if name and name != refused]


def fields_for(model: str, given: Fields) -> Fields:
    """The client's fields that `model` can be sent. The caller makes the language and the format if they are gone."""
    named = given.get("model", [DEFAULT_MODEL])[-1]
    fields = {name: values for name, values in given.items() if name != "model"}
    if model == named or not (is_gpt(model) or is_gpt(named)):
        return fields
    unsuited: tuple[str, ...] = LANGUAGE_FIELDS + TIME_FIELDS
    if not is_gpt(model):
        unsuited += _GPT_FIELDS
    fields = {name: values for name, values in fields.items() if not name.startswith(unsuited)}
    if "keywords[]" in given and not is_gpt(model):
        keywords = ", ".join(given["keywords[]"])
        fields["prompt"] = [" ".join([*given.get("prompt", ()), keywords])]
    return fields


def language_field(model: str, codes: list[str]) -> Fields:
    """Whisper takes one language. Given several, it is left to tell which is spoken."""
    if model.startswith(_SUCCESSOR):
        return {"languages[]": codes} if codes else {}
    return {"language": codes} if len(codes) == 1 else {}


def is_realtime_only(model: str) -> bool:
    """OpenAI serves these only on its socket, and with no turn detection."""
    return model.startswith(("gpt-live-transcribe", "gpt-realtime-whisper"))


def is_gpt(model: str) -> bool:
    return model.startswith("gpt-")
