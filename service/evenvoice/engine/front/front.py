"""Any channels in. Out comes one signal at the preset's rate, and if they are wanted, one for each talker.

The channels are resampled into a history. The survey looks at that, and a device carries out its plan. When the plan
changes, a new device first learns from the history, and the output then fades over to it.
"""

import numpy as np

from evenvoice.config import MOST_MICROPHONES, Config, may_have_reference
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import direct, kernel
from evenvoice.engine.compiled.records import Floats, Integers, allocate, field, pointed_to, record
from evenvoice.engine.compiled.stages import COUNTS, FLAG, FLOATS, HANDLE, Binding, stage
from evenvoice.engine.enhance.profiles import Voices
from evenvoice.engine.front.device import READINGS_KEPT, Device, Timeline, new_timeline
from evenvoice.engine.front.echo import LONGEST_WAIT, Echo
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.front.survey.evidence import WINDOW
from evenvoice.engine.front.survey.findings import UNHEARD_REFERENCE, Channels, Plan, Role, summary, warnings_of
from evenvoice.engine.front.survey.survey import FIRST_GLANCE, GLANCE, Survey
from evenvoice.engine.front.talkers import Stretch, TalkerSignals
from evenvoice.engine.model.file import Model
from evenvoice.engine.spectrum.resample import Polyphase, Resampler, resample
from evenvoice.presets import Seconds

_HISTORY: Seconds = WINDOW + 2 * GLANCE  # A whole number of hops.
# Of playing with no echo, after which the user is warned: in the middle of an utterance, and at its end.
_UNHEARD_LIVE: Seconds = 5
_UNHEARD_AT_END: Seconds = 1


@record
class _Memory:
    of_device: Integers = field(np.intp, HANDLE)  # The handle of its stage.


@stage(FLOATS, FLAG, FLOATS, COUNTS)
def _advance(
    resampler: Polyphase, memory: _Memory, timeline: Timeline, samples: Floats, last: bool, out: Floats, given: Floats
) -> None:
    """`samples` are interleaved. `given[0]` is set to the number that come `out`."""
    if memory.of_device[0]:
        timeline.written += resample(resampler, samples, last, pointed_to(timeline.history), timeline.written)
        stages.call(memory.of_device, out, given)
    else:
        given[0] = resample(resampler, samples, last, out.reshape(1, -1), 0)


@kernel
def _run(handle: Integers, samples: Floats, last: bool, out: Floats, given: Floats) -> None:
    stages.call(handle, samples, last, out, given)


class Front:
    """Takes float32 samples on the int16 scale. Its output is aligned with them.

    `handle` is its stage, which a caller may run within its own compiled call. That caller gives it at most `room`
    samples at a time, and calls `expect` before each run and `note` after it.
    """

    def __init__(self, config: Config, stated: str, rate: int, model: Model, voices: Voices) -> None:
        """`stated` is a layout, and `rate` the input's. A guide starts from the `voices` that are known by then."""
        self.stated = stated
        self.rate = rate
        self.channels: Channels | None = None  # Once the survey has settled.
        self.may_add_references = True
        self._config = config
        self._output_rate = config.output_rate
        self._model = model
        self._voices = voices
        self._most_wait = LONGEST_WAIT
        self._reported: tuple[Role, ...] = ()
        self._may_warn_early = True  # A stream is warned once before its end, since the findings may change again.
        self._told: set[str] = set()
        self.warnings: tuple[str, ...] = ()  # That are new. The caller takes them.
        self._taken = 0  # Samples of input in this utterance, and of output.
        self._given = 0
        used = [n for n, letter in enumerate(stated) if letter != "N"]
        # Where they are few, unused channels are surveyed too, in case the layout is shifted.
        self._columns = list(range(len(stated))) if len(used) > 1 and len(stated) <= MOST_MICROPHONES else used
        self._resampler = Resampler(rate, config.output_rate, len(stated), self._columns)
        self._memory = allocate(_Memory)
        self._history = np.zeros(
            (len(self._columns), round(_HISTORY * config.output_rate) * (len(used) > 1)), np.float32
        )
        self._timeline = new_timeline(self._history)
        self._delays, self._erles, self._dropped = np.asarray(self._timeline.readings)
        self._talkers: TalkerSignals | None = None
        self.handle = np.zeros(HANDLE, np.intp)
        stages.link(self.handle, Binding(_advance, self._resampler.state, self._memory), self._timeline)
        self.room = np.iinfo(np.intp).max
        self._device: Device | None = None
        self._survey: Survey | None = None
        self.has_meter = len(used) > 1 and may_have_reference(stated)
        if len(used) > 1:
            self._survey = Survey("".join(stated[n] for n in self._columns), config, model)
            if config.split:
                self._talkers = TalkerSignals(self._timeline, self._history, config.output_rate)
            self._rest: Seconds = 0  # For which the survey has already heard what is to come.
            self._interval = FIRST_GLANCE
            self.room = round(FIRST_GLANCE * rate)
            self.follow_survey()

    @property
    def echo(self) -> Echo | None:
        return self._device.echo if self._device else None

    @property
    def dereverberates(self) -> bool:
        return bool(self._device and len(self._device.plan.microphones) > 1 and self._device.plan.gain)

    def trust_references(self) -> None:
        """They come from the loudspeaker's own queue, so they are no microphones, whatever they sound like."""
        if self._survey:
            self._survey.trusts_references = True

    def wait_at_most(self, hops: int) -> None:
        """As `Echo.wait_at_most`, for every canceller from now on."""
        self._most_wait = hops
        if self.echo:
            self.echo.wait_at_most(hops)

    @property
    def rules_out_bystander(self) -> bool:
        """In its output: either the bystander's place is dropped, or the weaker voice is known to take turns."""
        return bool(self._device and self._device.rules_out_bystander)

    def forget_bystanders(self) -> None:
        if self._device:
            self._device.forget_bystanders()

    def expect(self, samples: int) -> int:
        """Note that so many are to go in, and return a number over 0 that the output cannot exceed."""
        self.room -= samples
        self._taken += samples
        return self._taken * self._output_rate // self.rate + 1 - self._given

    def note(self, given: int) -> None:
        """Note how many samples came out, and have the survey look if its turn has come."""
        self._given += given
        if not self.room and self._survey:
            self._rest -= self._interval
            if self._rest < 0:
                self._survey.glance(self._recent, self._interval, bool(self.echo and self.echo.is_heard))
                self.follow_survey()
            self._interval = GLANCE
            self.room = round(GLANCE * self.rate)
            self._report(False)

    def push(self, samples: Floats, last: bool = False) -> Floats:
        """The output for any number of samples, as (samples, channels). `last` ends an utterance."""
        parts = []
        while len(samples) > self.room:
            piece, samples = samples[: self.room], samples[self.room :]
            parts.append(self._push(piece, False))
        parts.append(self._push(samples, last))
        if last:
            parts.append(self._end_utterance())
        return np.concatenate(parts)

    def readings(self, first: int, count: int) -> tuple[Floats, Floats]:
        """The echo's delay and the ERLE, for that many of the utterance's latest frames."""
        start = first % READINGS_KEPT
        return self._delays[start : start + count].copy(), self._erles[start : start + count].copy()

    def dropped(self, first: int, count: int) -> Floats:
        """For the same frames, 1 where a bystander's place was speaking, and was muted."""
        start = first % READINGS_KEPT
        return self._dropped[start : start + count]

    def stretches(self, last: bool = False) -> list[Stretch]:
        """The talkers' new samples. Take them before each `note`, and with `last` once an utterance has ended."""
        if not (self._talkers and self._survey and self._device):
            return []
        return self._talkers.take(self._survey.findings, self._device.plan, last)

    def look_ahead(self, window: Floats) -> bool:
        """Survey the next window of a recording before any is processed. Returns whether more would be of use.

        `window` is (samples, channels), at the preset's rate, and up to `WINDOW` long.
        """
        if not self._survey:
            return False
        seconds = len(window) / self._output_rate
        self._rest += seconds
        self._may_warn_early = False
        self._survey.examine(window.T[self._columns], seconds)
        return not self._survey.has_heard_enough

    def follow_survey(self) -> None:
        if self._survey:
            plan, crosstalk = self._survey.findings.plan, self._survey.findings.crosstalk
            self._follow(plan._replace(microphones=crosstalk) if self._talkers and crosstalk else plan)

    def learn_from(self, other: "Front") -> None:
        """Go on from what another front with the same channels has found and learned."""
        if other._survey and other._device:
            self._survey = other._survey
            self._may_warn_early &= other._may_warn_early
            self._follow(other._device.plan)
            assert self._device
            self._device.learn_from(other._device)

    def _push(self, samples: Floats, last: bool) -> Floats:
        out, given = np.empty(self.expect(len(samples)), np.float32), np.zeros(1, np.intp)
        direct[_run](self.handle, samples.ravel(), last, out, given)
        self.note(int(given[0]))
        return out[: given[0]]

    def _end_utterance(self) -> Floats:
        """The device's sound runs on into the next utterance. What is given now is left out when it comes again."""
        self._taken = self._given = 0
        if not self._device:
            return np.empty(0, np.float32)
        timeline = self._timeline
        if self._survey and not self.channels and self._rest <= 0:
            self._survey.examine(self._recent(round(WINDOW * self._output_rate)), 0)
            self.follow_survey()
        owed, timeline.readings = self._device.drained(timeline)
        timeline.given = timeline.origin = timeline.written
        timeline.fade = timeline.faded = 0
        self._report(True)
        return owed

    def _recent(self, count: int) -> Floats:
        written, size = int(self._timeline.written), self._history.shape[1]
        end, count = written % size, min(count, written)
        if count <= end:
            return self._history[:, end - count : end]
        return np.concatenate((self._history[:, end - count :], self._history[:, :end]), axis=1)

    def _follow(self, plan: Plan) -> None:
        if not self.may_add_references:
            plan = plan._replace(references=())
        old, timeline = self._device, self._timeline
        if old and old.plan == plan:
            return
        written = int(timeline.written)
        start = max(written - round(WINDOW * self._output_rate), 0)
        start -= start % (HOP * self._output_rate // RATE)
        self._device = new = Device(plan, self._config, self._model, self._voices, start)
        self.wait_at_most(self._most_wait)
        if old:
            new.learn_from(old)
        if old and written > timeline.given > timeline.origin:
            fading = old.drained(timeline)[0][: len(timeline.fading)]
            timeline.fading[: len(fading)] = fading
            timeline.fade = len(fading)
            timeline.faded = 0
        new.link(self._memory.of_device, timeline)

    def _report(self, last: bool) -> None:
        assert self._survey
        survey, messages = self._survey, []
        if survey.has_heard_sound and (last or survey.is_settled) and (last or survey.findings.roles != self._reported):
            self._reported = survey.findings.roles
            found = dict(zip(self._columns, self._reported, strict=True))
            roles = tuple(found.get(n, Role.SPARE) for n in range(len(self.stated)))
            self.channels = summary(roles, self.stated)
            if last or self._may_warn_early:
                messages = warnings_of(roles, self.stated)
                self._may_warn_early &= not messages
        if "R" in self.stated and self.echo and self.echo.unheard_for > (_UNHEARD_AT_END if last else _UNHEARD_LIVE):
            messages.append(UNHEARD_REFERENCE)
        self.warnings += tuple(message for message in messages if message not in self._told)
        self._told.update(messages)
