"""What is made from the estimate. Each output is one module, and knows of no other."""

from typing import Protocol

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, Record
from evenvoice.engine.estimate import Estimates


class Output(Protocol):
    def __init__(self, config: Config, tables: Record, learned: Record) -> None: ...

    def push(self, samples: Floats, estimates: Estimates, last: bool) -> Floats:
        """Take the samples that have just come in and the estimates that are ready, which lag behind them.

        `last` ends an utterance: nothing may be held back.
        """
