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
from evenvoice.engine.front.device import Device
from evenvoice.engine.front.echo import LONGEST_WAIT, Echo
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.front.survey.evidence import WINDOW
from evenvoice.engine.front.survey.findings import UNHEARD_REFERENCE, Channels, Plan, Role, summary, warnings_of
from evenvoice.engine.front.survey.survey import FIRST_GLANCE, GLANCE, Survey
from evenvoice.engine.front.talkers import Stretch, TalkerSignals
from evenvoice.engine.front.timeline import DROPPED, ECHO_DELAY, ERLE_DB, Timeline, new_timeline, span_of_readings
from evenvoice.engine.model.file import Model
from evenvoice.engine.spectrum.resample import Polyphase, Resampler, resample
from evenvoice.presets import Seconds

_HISTORY: Seconds = WINDOW + 2 * GLANCE  # It must be a whole number of hops.
_UNHEARD_LIVE: Seconds = 5  # The user is warned once the far end has played for this long with no echo found.
_UNHEARD_AT_END: Seconds = 1  # At the end of an utterance, this long is enough.


@record
class _Memory:
    device_stage: Integers = field(np.intp, HANDLE)  # With only one channel in use, there is no device.


@stage(FLOATS, FLAG, FLOATS, COUNTS)
def _advance(
    resampler: Polyphase, memory: _Memory, timeline: Timeline, samples: Floats, last: bool, out: Floats, given: Integers
) -> None:
    """`samples` are interleaved. `given[0]` is set to the number that come `out`."""
    if memory.device_stage[0]:
        timeline.written += resample(resampler, samples, last, pointed_to(timeline.history), timeline.written)
        stages.call(memory.device_stage, out, given)
    else:
        given[0] = resample(resampler, samples, last, out.reshape(1, -1), 0)


@kernel
def _call(handle: Integers, samples: Floats, last: bool, out: Floats, given: Integers) -> None:
    stages.call(handle, samples, last, out, given)


class Front:
    """Takes float32 samples on the int16 scale. Its output is aligned with them.

    `handle` is its stage, which a caller may call from its own kernel. That caller gives it at most `room` samples
    at a time, which is what is left until the survey's next glance. It calls `expect` before, and `note` after.
    """

    def __init__(self, config: Config, stated: str, rate: int, model: Model, voices: Voices) -> None:
        """`stated` is a layout, and `rate` the input's. A guide starts from the `voices` that are known by then."""
        self.stated = stated
        self.rate = rate
        self.channels: Channels | None = None  # It is set once the survey has settled.
        self.may_add_references = True
        self._config = config
        self._output_rate = config.output_rate
        self._model = model
        self._voices = voices
        self._most_wait = LONGEST_WAIT
        self._reported: tuple[Role, ...] = ()
        self._may_warn_early = True  # A stream is warned once before its end, since the findings may change again.
        self._told: set[str] = set()
        self.warnings: tuple[str, ...] = ()  # Those that the caller has yet to take and clear.
        self._taken = 0  # Samples of input in this utterance.
        self._given = 0  # Samples of output in this utterance.
        used = [n for n, letter in enumerate(stated) if letter != "N"]
        needs_survey = len(used) > 1
        # Where the channels are few, the unused ones are surveyed too, in case the layout is shifted.
        self._columns = list(range(len(stated))) if needs_survey and len(stated) <= MOST_MICROPHONES else used
        self._resampler = Resampler(rate, config.output_rate, len(stated), self._columns)
        self._memory = allocate(_Memory)
        history_length = round(_HISTORY * config.output_rate) if needs_survey else 0
        self._history = np.zeros((len(self._columns), history_length), np.float32)
        self._timeline = new_timeline(self._history)
        self._readings = np.asarray(self._timeline.readings)
        self._talkers: TalkerSignals | None = None
        self.handle = np.zeros(HANDLE, np.intp)
        stages.link(self.handle, Binding(_advance, self._resampler.state, self._memory), self._timeline)
        self.room = np.iinfo(np.intp).max
        self._device: Device | None = None
        self._survey: Survey | None = None
        self._surveyed_ahead: Seconds = 0  # Of the audio to come, how much `look_ahead` has already shown the survey.
        self._interval = FIRST_GLANCE  # From the last glance to the next.
        self.has_meter = needs_survey and may_have_reference(stated)
        if needs_survey:
            self._survey = Survey("".join(stated[n] for n in self._columns), config, model)
            if config.split:
                self._talkers = TalkerSignals(self._timeline, self._history, config.output_rate)
            self.room = round(FIRST_GLANCE * rate)
            self.follow_survey()

    @property
    def echo(self) -> Echo | None:
        return self._device.echo if self._device else None

    @property
    def dereverberates(self) -> bool:
        """Whether the mono signal has been through the array's WPE."""
        if not self._device:
            return False
        plan = self._device.plan
        return len(plan.microphones) > 1 and not plan.are_tracks

    def trust_references(self) -> None:
        """Say that the references come from the loudspeaker's own queue, so they are never taken for microphones."""
        if self._survey:
            self._survey.trusts_references = True

    def wait_at_most(self, hops: int) -> None:
        """As `Echo.wait_at_most`, for every canceller from now on."""
        self._most_wait = hops
        if self.echo:
            self.echo.wait_at_most(hops)

    @property
    def rules_out_bystander(self) -> bool:
        """Whether the output can hold no bystander: their place is muted, or the weaker voice takes turns."""
        return bool(self._device and self._device.rules_out_bystander)

    def forget_bystanders(self) -> None:
        if self._device:
            self._device.forget_bystanders()

    def expect(self, samples: int) -> int:
        """Note how many `samples` are about to go in. Returns a bound on those that come out, which is never 0."""
        self.room -= samples
        self._taken += samples
        return self._taken * self._output_rate // self.rate + 1 - self._given

    def note(self, given: int) -> None:
        """Note how many samples came out, and have the survey look if its turn has come."""
        self._given += given
        if not self.room and self._survey:
            self._surveyed_ahead -= self._interval
            if self._surveyed_ahead < 0:
                self._survey.glance(self._recent, self._interval, bool(self.echo and self.echo.is_heard))
                self.follow_survey()
            self._interval = GLANCE
            self.room = round(GLANCE * self.rate)
            self._report(last=False)

    def push(self, samples: Floats, last: bool = False) -> Floats:
        """The output for any number of `samples`, which are (samples, channels). `last` ends an utterance."""
        parts = []
        while len(samples) > self.room:
            piece, samples = samples[: self.room], samples[self.room :]
            parts.append(self._push(piece, False))
        parts.append(self._push(samples, last))
        if last:
            parts.append(self._end_utterance())
        return np.concatenate(parts)

    def readings(self, first: int, count: int) -> tuple[Floats, Floats]:
        """The echo's delay and the ERLE, for `count` of the utterance's latest frames from number `first` on."""
        return self._reading(ECHO_DELAY, first, count), self._reading(ERLE_DB, first, count)

    def dropped(self, first: int, count: int) -> Floats:
        """For such frames, 1 where a bystander's place was speaking, and was muted."""
        return self._reading(DROPPED, first, count)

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
        self._surveyed_ahead += seconds
        self._may_warn_early = False
        self._survey.examine(window.T[self._columns], seconds)
        return not self._survey.has_heard_enough

    def follow_survey(self) -> None:
        """Carry out the survey's plan. If the talkers are wanted, tracks with crosstalk stand as its microphones."""
        if not self._survey:
            return
        findings = self._survey.findings
        if self._talkers and findings.crosstalk:
            self._follow(findings.plan._replace(microphones=findings.crosstalk))
        else:
            self._follow(findings.plan)

    def learn_from(self, other: "Front") -> None:
        """Go on from what another front with the same channels has found and learned."""
        if other._survey and other._device:
            self._survey = other._survey
            self._may_warn_early &= other._may_warn_early
            self._follow(other._device.plan)
            assert self._device
            self._device.learn_from(other._device)

    def _reading(self, row: int, first: int, count: int) -> Floats:
        return self._readings[row, span_of_readings(first, count)].copy()

    def _push(self, samples: Floats, last: bool) -> Floats:
        out = np.empty(self.expect(len(samples)), np.float32)
        given = np.zeros(1, np.intp)
        direct[_call](self.handle, samples.ravel(), last, out, given)
        self.note(int(given[0]))
        return out[: given[0]]

    def _end_utterance(self) -> Floats:
        """The output that is still owed. The device goes on into the next utterance, and skips those samples then."""
        self._taken = self._given = 0
        if not self._device:
            return np.empty(0, np.float32)
        timeline = self._timeline
        if self._survey and not self.channels and self._surveyed_ahead <= 0:
            self._survey.examine(self._recent(round(WINDOW * self._output_rate)), 0)
            self.follow_survey()
        owed, timeline.readings = self._device.drained(timeline)
        timeline.given = timeline.origin = timeline.written
        timeline.fade_length = timeline.faded = 0
        self._report(last=True)
        return owed

    def _recent(self, count: int) -> Floats:
        """The latest `count` samples of each surveyed channel, or as many as there are."""
        written = int(self._timeline.written)
        end = written % self._history.shape[1]
        count = min(count, written)
        if count <= end:
            return self._history[:, end - count : end]
        return np.concatenate((self._history[:, end - count :], self._history[:, :end]), axis=1)

    def _follow(self, plan: Plan) -> None:
        if not self.may_add_references:
            plan = plan._replace(references=())
        old = self._device
        timeline = self._timeline
        if old and old.plan == plan:
            return
        written = int(timeline.written)
        start = max(written - round(WINDOW * self._output_rate), 0)
        start -= start % (HOP * self._output_rate // RATE)
        self._device = new = Device(plan, self._config, self._model, self._voices, start)
        self.wait_at_most(self._most_wait)
        if old:
            new.learn_from(old)
        if old and written > timeline.given > timeline.origin:  # The old one is in the middle of its output.
            owed, _ = old.drained(timeline)
            fading = owed[: len(timeline.fading)]
            timeline.fading[: len(fading)] = fading
            timeline.fade_length = len(fading)
            timeline.faded = 0
        new.link(self._memory.device_stage, timeline)

    def _report(self, last: bool) -> None:
        """Update `channels`, and add to `warnings` any that the user has not yet been given."""
        messages = self._report_roles(last)
        longest_unheard = _UNHEARD_AT_END if last else _UNHEARD_LIVE
        if "R" in self.stated and self.echo and self.echo.unheard_for > longest_unheard:
            messages.append(UNHEARD_REFERENCE)
        self.warnings += tuple(message for message in messages if message not in self._told)
        self._told.update(messages)

    def _report_roles(self, last: bool) -> list[str]:
        """Update `channels`, if the survey has settled on new roles or the utterance ends. Returns their warnings."""
        survey = self._survey
        assert survey
        has_news = survey.is_settled and survey.findings.roles != self._reported
        if not (survey.has_heard_sound and (last or has_news)):
            return []
        self._reported = survey.findings.roles
        found = dict(zip(self._columns, self._reported, strict=True))
        roles = tuple(found.get(n, Role.SPARE) for n in range(len(self.stated)))
        self.channels = summary(roles, self.stated)
        if not (last or self._may_warn_early):
            return []
        messages = warnings_of(roles, self.stated)
        if messages:
            self._may_warn_early = False
        return messages
