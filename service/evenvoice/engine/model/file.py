"""The model file: a NumPy .npz of plain arrays, with a JSON header and no pickle."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import COMPONENTS, Arrays
from evenvoice.engine.model.gmm import Gmm
from evenvoice.engine.noise.gain_network import FRAME_SPEECH_LANE, INPUTS, LEVEL_LANE, SHAPES, SPEECH_LANE, WIDTH
from evenvoice.engine.warp.local import STATES
from evenvoice.errors import ModelError
from evenvoice.presets import CEPSTRA, MODELS, PRESETS

FORMAT = "evenvoice-model"
VERSION = 2
SHIPPED = Path(__file__).parent / "shipped"
_MAX_BYTES = 64 << 20  # Bytes, unpacked. Far above any real file, so that a wrong one is refused before it is read.
_MAX_VALUE = 1e4  # No number in a sound model is as large.
_MIN_POSITIVE = 1e-12  # The least that a variance or a probability may be.
_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    RuntimeError,
    MemoryError,
)
_POSITIVE = ("_variances", "_transitions", "clean_weights", "cepstral_weights", "fbank_weights")


def write_arrays(file: IO[bytes], header: Mapping[str, Any], arrays: Arrays) -> None:
    """The same header and arrays always give the same bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in {"header": np.array(json.dumps(header)), **dict(sorted(arrays.items()))}.items():
            member = io.BytesIO()
            np.save(member, array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED)


def read_arrays(path: Path, kind: str, newest: int, remedy: str) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The header and the arrays of a file whose format is `kind`."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
        header = json.loads(str(arrays.pop("header")))
        found = header["format"]
        version = int(header["version"])
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ModelError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from None
    except _FAULTS:
        raise ModelError(f"{path} is damaged, or is not an evenvoice model. {remedy}") from None
    if found != kind:
        raise ModelError(f"{path} has the format {found!r}, not {kind!r}. {remedy}")
    if version > newest:
        raise ModelError(
            f"{path} has format version {version}, and this evenvoice reads up to {newest}. Upgrade evenvoice."
        )
    return header, arrays


def _shapes(bands: int) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {
        "usual_channel": (bands,),
        "clean_speech": (COMPONENTS,),
        "clean_transitions": (COMPONENTS, COMPONENTS),
        "clean_cepstral_variances": (COMPONENTS, CEPSTRA),
        "local_transitions": (STATES, STATES),
    }
    for gmm, size in {"clean": bands, "cepstral": CEPSTRA - 1, "fbank": bands}.items():
        shapes[f"{gmm}_weights"] = (COMPONENTS,)
        shapes[f"{gmm}_means"] = shapes[f"{gmm}_variances"] = (COMPONENTS, size)
    for layer, shape in SHAPES.items():
        shapes[f"{layer}_weights"] = shape
        shapes[f"{layer}_scales"] = shapes[f"{layer}_biases"] = shape[1:]
    return shapes


@dataclass(frozen=True, eq=False)
class Model:
    """The clean GMM, the band-gain network and the canonical GMMs of one preset."""

    preset: str
    arrays: Arrays
    credit: str = ""
    recipe: str = ""

    def gmm(self, name: str) -> Gmm:
        return Gmm(*(self.arrays[f"{name}_{part}"] for part in ("weights", "means", "variances")))

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(self.arrays[name].tobytes() for name in sorted(self.arrays))).hexdigest()[:16]

    def write(self, file: IO[bytes]) -> None:
        header = {"format": FORMAT, "version": VERSION, "preset": self.preset}
        header |= {"credit": self.credit, "recipe": self.recipe}
        write_arrays(file, header, {k: v if v.dtype == np.int8 else v.astype("<f4") for k, v in self.arrays.items()})


def _from_version_1(arrays: dict[str, NDArray[Any]]) -> None:
    """Update version 1's network in place. It has no inputs for the room, no level, and only one logit of speech."""
    if np.shape(arrays.get("embed_weights", ())) == (INPUTS // 2, WIDTH):
        arrays["embed_weights"] = np.pad(arrays["embed_weights"], ((0, INPUTS // 2), (0, 0)))
    for name in ("output_weights", "output_scales", "output_biases"):
        if np.shape(arrays.get(name, ()))[-1:] == SHAPES["output"][1:]:
            arrays[name][..., SPEECH_LANE] = arrays[name][..., FRAME_SPEECH_LANE]
            arrays[name][..., LEVEL_LANE] = 0


def _is_sound(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> bool:
    if array.shape != shape or array.dtype.kind not in "fi":
        return False
    if name.endswith(_POSITIVE) and not (array > _MIN_POSITIVE).all():
        return False
    return bool((np.abs(array.astype(float)) < _MAX_VALUE).all())


def read_model(path: Path) -> Model:
    remedy = "Make one with `evenvoice train`."
    header, arrays = read_arrays(path, FORMAT, VERSION, remedy)
    preset = str(header.get("preset"))
    if preset not in MODELS:
        raise ModelError(f"{path} is for the preset {preset!r}, which this evenvoice lacks. Upgrade evenvoice.")
    if int(header["version"]) < 2:
        _from_version_1(arrays)
    for name, shape in _shapes(PRESETS[preset].bands).items():
        if name not in arrays or not _is_sound(name, arrays[name], shape):
            raise ModelError(f"{path} is damaged: its array {name} is missing, misshapen or out of range. {remedy}")
    return Model(preset, arrays, str(header.get("credit", "")), str(header.get("recipe", "")))
