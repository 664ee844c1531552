"""What a trained HMM recognizer consists of, and its file."""

from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config
from evenvoice.engine.model.file import read_arrays, write_arrays
from evenvoice.errors import ModelError
from evenvoice.io.atomic import atomic_write
from evenvoice.recognizers.hmm.acoustic import AcousticModel
from evenvoice.recognizers.hmm.elastic import Elastic
from evenvoice.recognizers.hmm.graph import STATES_PER_PHONE, bigram_graph
from evenvoice.recognizers.hmm.language import Bigram, Lexicon
from evenvoice.recognizers.hmm.mate import Mate
from evenvoice.recognizers.hmm.takes import DIMENSIONS

FORMAT = "evenvoice-hmm"
VERSION = 1


@dataclass(frozen=True, eq=False)
class Parts:
    """The plain model is always there: it aligns, and makes the first of two passes."""

    config: Config
    phones: list[str]
    lexicon: Lexicon
    bigram: Bigram
    plain: AcousticModel
    adapted: AcousticModel | None = None
    mate: Mate | None = None
    elastic: Elastic | None = None


def _flatten(prefix: str, part: Any) -> dict[str, NDArray[Any]]:
    """The arrays of nested dataclasses, by their dotted paths. The fields' names are thus part of the format."""
    if part is None:
        return {}
    if isinstance(part, np.ndarray):
        return {prefix: part}
    arrays: dict[str, NDArray[Any]] = {}
    for field in fields(part):
        arrays |= _flatten(f"{prefix}.{field.name}", getattr(part, field.name))
    return arrays


def write(path: Path, parts: Parts) -> None:
    header = {"format": FORMAT, "version": VERSION, "config": asdict(parts.config), "phones": parts.phones}
    header |= {"lexicon": parts.lexicon, "bigram": asdict(parts.bigram)}
    arrays: dict[str, NDArray[Any]] = {}
    for name in ("plain", "adapted", "mate", "elastic"):
        arrays |= _flatten(name, getattr(parts, name))
    with atomic_write(path) as file:
        write_arrays(file, header, arrays)


def read(path: Path) -> Parts:
    remedy = "Make one with `evenvoice hmm train`."
    header, arrays = read_arrays(path, FORMAT, VERSION, remedy)

    def model(prefix: str) -> AcousticModel:
        found = AcousticModel(*(arrays[f"{prefix}.{field.name}"] for field in fields(AcousticModel)))
        states = STATES_PER_PHONE * len(header["phones"])
        shape = (states, found.weights.shape[1], DIMENSIONS)
        if (found.stay.shape, found.means.shape, found.variances.shape) != ((states,), shape, shape):
            raise ValueError
        return found

    try:
        config = Config(**header["config"])
        bigram = Bigram(**header["bigram"])
        parts = Parts(config, header["phones"], header["lexicon"], bigram, model("plain"))
        if "adapted.stay" in arrays:
            parts = replace(parts, adapted=model("adapted"))
        if "mate.turns" in arrays:
            parts = replace(parts, mate=Mate(model("mate.model"), arrays["mate.inverses"], arrays["mate.turns"]))
        if "elastic.spectra" in arrays:
            parts = replace(parts, elastic=Elastic(model("elastic.model"), arrays["elastic.spectra"]))
        bigram_graph(parts.phones, parts.lexicon, parts.bigram)  # It raises if these three do not fit together.
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        raise ModelError(f"{path} is damaged: its parts do not fit together. {remedy}") from None
    return parts
