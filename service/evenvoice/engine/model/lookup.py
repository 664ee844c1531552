"""Find the model that a config asks for. A file is read again only when it has changed."""

import os
from functools import lru_cache
from pathlib import Path

from evenvoice.config import Config
from evenvoice.engine.model.file import SHIPPED, Model, read_model
from evenvoice.errors import ModelError
from evenvoice.presets import PRESETS


def model_for(config: Config) -> Model:
    wanted = PRESETS[config.preset].model
    path = SHIPPED / f"{wanted}.npz" if config.model is None else Path(config.model)
    try:
        status = os.stat(path)
        stamp = status.st_mtime_ns, status.st_size, status.st_ino
    except OSError:
        stamp = None  # Reading it will say why.
    model = _cached_model(path, stamp)
    if model.preset != wanted:
        raise ModelError(
            f"{path} was trained for the preset {model.preset}, but the config has {config.preset}. "
            f"Use preset {model.preset}, or train a model with --preset {wanted}."
        )
    return model


@lru_cache(maxsize=8)
def _cached_model(path: Path, stamp: object) -> Model:
    """`stamp` is only part of the cache's key, and changes when the file does."""
    return read_model(path)
