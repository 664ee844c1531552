"""The exceptions that evenvoice raises. Each message names the cause and the remedy."""


class EvenvoiceError(Exception):
    """The root of every error that bad input or a missing dependency can cause."""


class ConfigError(EvenvoiceError, ValueError):
    """A setting is unknown, out of range, or at odds with another."""


class AudioError(EvenvoiceError, ValueError):
    """Samples or an audio file cannot be used."""


class StateError(EvenvoiceError, ValueError):
    """A saved state is damaged, foreign or too new."""


class ModelError(EvenvoiceError, ValueError):
    """A model file is damaged, foreign, too new, or made for another preset."""


class DataError(EvenvoiceError, ValueError):
    """A corpus, a data directory or an output path cannot be used."""


class LimitError(EvenvoiceError):
    """The input is larger or longer than the caller allows."""


class RecognizerError(EvenvoiceError):
    """A recognizer is not installed, not reachable, or failed."""


class AudioWarning(UserWarning):
    """A file was damaged or cut short, and what it holds was used."""


class ConfigWarning(UserWarning):
    """A setting was accepted, but the others leave it with no effect."""
