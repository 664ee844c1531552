"""The streaming processor, which does all of evenvoice's signal work."""

from typing import Any

from evenvoice.config import Config
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.stream.chain import Chain
from evenvoice.engine.stream.state import export_state, import_state
from evenvoice.engine.stream.warmup import warm_up_once
from evenvoice.errors import ConfigError


def checked_config(config: Any) -> Config:
    if not isinstance(config, Config | None):
        raise ConfigError(f"The settings must be a Config, not a {type(config).__name__}. Pass Config(...).")
    return config or Config()


class Processor(Chain):
    """Normalizes one stream of audio for noise and speaker, as it arrives.

    The output does not depend on how the input is cut into pushes. A frame leaves 40 ms after its
    window ends; each order of deltas adds 20 ms, and resampling 4 to 6 ms. Use a processor from
    one thread at a time. Different processors run in parallel, since the work releases the GIL.
    """

    def __init__(self, config: Config | None = None, state: dict[str, Any] | None = None) -> None:
        """`state`, from `Processor.state`, lets this one start with what another had learned."""
        config = checked_config(config)
        model, learned = model_for(config), import_state(state, config.preset)
        warm_up_once(config)
        super().__init__(config, model, learned)
        self._stream.link()

    def state(self) -> dict[str, Any]:
        """What has been learned, as a few kilobytes of JSON-ready data.

        Taken after `flush`, it lets a new processor go on exactly as this one does. Taken within an
        utterance, it leaves out the frames that are still held.
        """
        return export_state(self._learned, self._config.preset)
