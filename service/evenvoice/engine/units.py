"""The engine's unit of level, log power: the natural logarithm of a power, as in log Mel energies."""

import math

DB_PER_LOG_POWER = 10 / math.log(10)


def from_db(db: float) -> float:
    """A constant in log power. It is rounded to 0.01, or 0.04 dB: the grid on which the constants were tuned."""
    return round(db / DB_PER_LOG_POWER, 2)
