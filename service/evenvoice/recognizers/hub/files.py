"""Find a model's folder, and download it if it is on the hub and not yet here."""

import json
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from evenvoice.errors import ConfigError, RecognizerError
from evenvoice.recognizers.settings import EXAMPLE_MODEL, MEGABYTE

_SETTINGS = ["*.json", "*.txt", "*.model"]
_WEIGHTS = (["model.safetensors", "model-*.safetensors"], ["pytorch_model*.bin"])  # Only one kind is fetched.
_AUDIO_SETTINGS = ("preprocessor_config.json", "processor_config.json")
_MOST_QUOTED = 200  # Characters of a library's error.


def folder_of(name: str, tell: Callable[[str], None] = lambda notice: None) -> Path:
    """A model that is in the hub's cache is used as it is, with no network. `tell` hears of a download."""
    if not all(map(find_spec, ("torch", "transformers"))):
        raise RecognizerError('--recognizer needs an extra. In the clone, run: pip install ".[recognizer]"')
    folder = Path(name).expanduser()
    if folder.is_dir():
        return _checked(folder, name)
    if name.startswith((".", "/", "~")):
        raise ConfigError(
            f"There is no folder {name}. Give a model's folder, or its name on the hub, as {EXAMPLE_MODEL}."
        )
    return _cached(name) or _checked(_downloaded(name, tell), name)


def _has_weights(folder: Path) -> bool:
    """A model in shards lists them in an index, and a download may have stopped between two."""
    for index in folder.glob("model.safetensors.index.json"):
        with suppress(ValueError, KeyError):
            shards = json.loads(index.read_bytes())["weight_map"].values()
            return all((folder / shard).exists() for shard in shards)
    return any(any(folder.glob(pattern)) for kind in _WEIGHTS for pattern in kind)


def _checked(folder: Path, name: str, needs_weights: bool = True) -> Path:
    is_for_audio = any((folder / each).exists() for each in _AUDIO_SETTINGS)
    is_speech_model = is_for_audio and (folder / "config.json").exists()
    if not is_speech_model or (needs_weights and not _has_weights(folder)):
        raise ConfigError(
            f"{name} is no speech model in the format of transformers. Give one that is, such as {EXAMPLE_MODEL}."
        )
    return folder


def _cached(name: str) -> Path | None:
    import huggingface_hub

    with suppress(OSError, ValueError, ConfigError):
        config = huggingface_hub.hf_hub_download(name, "config.json", local_files_only=True)
        return _checked(Path(config).parent, name)
    return None


def _downloaded(name: str, tell: Callable[[str], None]) -> Path:
    """The small files come first, so that a model of another kind is refused before its weights are fetched."""
    import huggingface_hub
    from huggingface_hub import errors, utils

    try:
        with utils.disable_progress_bars():
            folder = Path(huggingface_hub.snapshot_download(name, allow_patterns=_SETTINGS))
            _checked(folder, name, needs_weights=False)
            listings = (huggingface_hub.snapshot_download(name, allow_patterns=kind, dry_run=True) for kind in _WEIGHTS)
            files: list[Any] = next(filter(None, listings), [])
        for file in files:
            tell(f"Downloading {name}, once: {file.file_size / MEGABYTE:,.0f} MB.")
            huggingface_hub.hf_hub_download(name, file.filename)
        return folder
    except ConfigError:
        raise
    except errors.GatedRepoError:
        raise ConfigError(f"{name} is gated. Accept its terms on the hub, and set HF_TOKEN.") from None
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        raise ConfigError(
            f"There is no folder {name}, and the hub has no such model. Give its whole name, as in {EXAMPLE_MODEL}."
        ) from None
    except Exception as error:  # The hub's client lets its HTTP library's own errors through.
        raise failure_from(
            error.__cause__ or error,
            f"{name} is no folder, and could not be downloaded from the hub. "
            f"Check its whole name, as in {EXAMPLE_MODEL}, the network and the free space. "
            "With no network, give a folder that holds the model.",
        ) from None


def failure_from(cause: BaseException, message: str) -> RecognizerError:
    """An error for the user, with the first line of a library's error as a note for the log."""
    first_line = str(cause).strip().splitlines()[:1]
    failure = RecognizerError(message)
    failure.add_note(": ".join([type(cause).__name__, *first_line])[:_MOST_QUOTED])
    return failure
