"""While a bystander is known, mute the mono signal unless a talker speaks.

It is muted wholly, since a recognizer still writes down a voice that is only turned down.
"""

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import record
from evenvoice.engine.compiled.simd import largest, load
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.front.hermitian import get, put
from evenvoice.engine.front.places.downmix import Activities
from evenvoice.engine.front.places.sources import FIRST_PLACE, HANGOVER_HOPS, Sources, is_bystander, is_talker
from evenvoice.engine.front.spectra import scaled

_OPENING_ACTIVITY = 10.0  # The gate opens when a talker's activity exceeds the bystanders' by this many nats.
_OPEN_HOPS = 25  # The gate's hangover. Any speech from a talker's place renews it, however weak.


@record
class Gate:
    open_hops: int  # The hangover that is left.


@kernel
def mute(gate: Gate, activities: Activities, sources: Sources, frame: Frame) -> None:
    bystander_speaks = False
    talker_speaks = False
    for place in sources.each[FIRST_PLACE:]:
        bystander_speaks |= is_bystander(place) and place.silence < HANGOVER_HOPS
        talker_speaks |= is_talker(place) and place.silence == 0
    talker_stands_out = largest(load(activities.each)) > activities.of_bystanders + _OPENING_ACTIVITY
    if talker_stands_out or (talker_speaks and gate.open_hops > 0):
        gate.open_hops = _OPEN_HOPS
    else:
        gate.open_hops = max(gate.open_hops - 1, 0)
    frame.is_muted = frame.has_bystander and not gate.open_hops
    frame.dropped = frame.is_muted and bystander_speaks
    if frame.is_muted:
        put(frame.spectra[0], scaled(get(frame.spectra[0]), 0))
