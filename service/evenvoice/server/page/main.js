// The page's controls: a recording comes from a file, a sample or the microphone, and is processed into a take.

import { Microphone } from "./microphone.js";
import { FRAMES_PER_SECOND } from "./picture.js";
import { discard, isAnyAtRisk, keep, markSaved, selected } from "./recordings.js";
import { openStream, request, useKey, watcher } from "./service.js";
import { queries, showChannels, useDefaults, useRecordingsSettings } from "./settings.js";
import {
  $, SIDES, announce, complain, endWords, markErrors, redraw, show, showAudio, showLatest, showTalkers,
  showTalkersWords, showWords, showWriter, sumUp,
} from "./view.js";
import { channelsOf } from "./wav.js";
import { reworded } from "./wording.js";

const SPECTRA = { features: "fbank", cmn: false };
const MEGABYTE = 2 ** 20;
const EMPTY = "The recording is empty, or too short to hold any speech. Choose another, or speak for longer.";
const LASTING_FAULTS = ["audio", "limit"]; // The kinds of error that a second try would only repeat.

let info; // What the service says of itself.
let recording; // Its `body` and `name`, a `sample`'s description, its own `settings`, and its `channels`.
let take; // What is on show.
let listening = null; // While the microphone is open or opening, this stops it.
let unkeptMicrophone = null; // One that has recorded something that is not yet among the user's recordings.

const fault = (kind, message) => Object.assign(new Error(message), { kind });

async function connect() {
  info = await (await request("v1/info")).json();
  useDefaults({ target: info.recognizer_target, focus: info.defaults.focus });
  showWriter(info);
  $("key-form").hidden = true;
}

// The service stops work on a request that is aborted.
function begin(message, live) {
  take?.work.abort();
  show((take = { before: [], after: [], points: [], live, work: new AbortController() }));
  $("problem").hidden = $("retry").hidden = $("download").disabled = $("download-audio").disabled = true;
  announce(message);
  return take;
}

function offerRetry() {
  $("retry").textContent = `Try ${recording.name} again`;
  $("retry").hidden = false;
}

function fail(own, message, error) {
  if (own !== take) return;
  own.work.abort();
  show((take = undefined));
  $("message").textContent = message;
  if (recording && !LASTING_FAULTS.includes(error.kind)) offerRetry();
  complain(error);
}

// Every part of a take is asked for with the same query, so that all come from the same processing. A file is primed,
// as the service does it for a recognizer. What was heard live was not.
function post(own, side, path, query = {}) {
  const prime = side !== "before" && !own.wasLive;
  return request(path, { ...own.queries[side], prime, ...query }, recording.body, own.work.signal);
}

async function offerPlayback(own) {
  const [before, after] = await Promise.all(SIDES.map(async (side) => (await post(own, side, "v1/normalize")).blob()));
  if (recording.channels) {
    const split = await (await post(own, "after", "v1/normalize", { split: true })).arrayBuffer();
    showTalkers(channelsOf(split));
  }
  showAudio("before", before);
  showAudio("after", (own.audio = after));
  $("download").disabled = $("download-audio").disabled = false;
  const seconds = (own.after.length / FRAMES_PER_SECOND).toFixed(1);
  $("message").textContent = `${recording.name}: ${seconds} s. Play it before and after.`;
}

const inPagesTerms = (warnings) => warnings.map((warning) => reworded(warning)).join(" ");

async function recognize(own, side) {
  showWords(side, "", "Listening…");
  try {
    const response = await post(own, side, "v1/transcribe", { split: side === "after" });
    const { text, segments = [], warnings } = await response.json();
    const hasSeveral = new Set(segments.map(({ speaker }) => speaker)).size > 1;
    // A sample's truth has one talker's words after the other's.
    if (recording.sample) segments.sort((a, b) => a.speaker.localeCompare(b.speaker));
    const lines = segments.map((segment) => `${segment.speaker}: ${segment.text}`).join("\n");
    showWords(side, hasSeveral ? lines : text);
    endWords(side);
    const aboutWords = warnings.filter((warning) => !own.audioWarnings.includes(warning));
    $(`${side}-warnings`).textContent = inPagesTerms(aboutWords);
    if (recording.sample) markErrors(side, recording.sample.said);
    if (side === "after") showTalkersWords(segments);
  } catch (error) {
    if (own !== take) return;
    showWords(side, "", "The words could not be written.");
    offerRetry();
    complain(error);
  }
}

async function showRecording() {
  const source = recording;
  const { name, sample } = source;
  const own = begin(`Working on ${name}…`, false);
  useRecordingsSettings(source.settings);
  $("truth").hidden = !sample;
  [$("said").textContent, $("scene").textContent] = [sample?.said, sample?.about];
  try {
    await connect(); // The service may have restarted, with another recognizer.
    source.body ??= await (await request(`page/samples/${name}`, {}, undefined, own.work.signal)).blob();
    const most = info.limits.max_body_mb;
    if (source.body.size > most * MEGABYTE) {
      throw fault("limit", `The service takes at most ${most} MB. Choose a smaller file.`);
    }
    const spectra = async (side) => (await post(own, side, "v1/features", SPECTRA)).json();
    own.queries = queries(recording.channels);
    let after = await spectra("after");
    if (!after.features.length) throw fault("audio", EMPTY);
    if (after.channels && $("channels").hidden) {
      showChannels((recording.channels ??= after.channels), sample?.loudspeaker);
      own.queries = queries(recording.channels);
      if (own.queries.after.layout) after = await spectra("after");
    }
    // The front has already removed noise from what follows it, so the input's own SNR is asked for.
    const { snr_db } = own.queries.input ? await spectra("input") : after;
    own.after = after.features;
    const before = await spectra("before");
    own.before = before.features;
    own.audioWarnings = [...before.warnings, ...after.warnings];
    own.points = after.warp.map((warp, frame) => ({ frame, warp, snr: snr_db[frame], speech: after.speech[frame] }));
    const other = recording.channels?.alternative; // The page offers that itself.
    const warnings = after.warnings.filter((warning) => !(other && warning.endsWith(`${other}.`)));
    if (warnings.length) complain(new Error(inPagesTerms(warnings)));
    sumUp();
    await offerPlayback(own);
    if (info.recognizer) SIDES.forEach((side) => recognize(own, side));
  } catch (error) {
    fail(own, `${name} could not be used.`, error);
  }
}

// A sample has no `body` until it is fetched.
async function choose({ name, body, sample }) {
  await listening?.(false);
  showChannels(undefined);
  recording = { name, body, sample, settings: sample ? { focus: sample.focus } : {} };
  await showRecording();
}

const chooseFile = (file) => file && choose({ name: file.name, body: file });

// A stream that fails does not stop the recording, which is processed as a file afterwards.
async function openStreams(own, sample_rate) {
  const streams = [];
  const error = (problem) => !own.work.signal.aborted && ((own.broken = true), complain(problem));
  const status = ({ frames, warp, snr_db, speech }) => {
    own.points.push({ frame: frames, warp, snr: snr_db, speech });
    if (own === take) showLatest();
  };
  const open = async (query, on) => streams.push(await openStream(query, { ...on, error }, own.work.signal));
  for (const side of SIDES) {
    const query = { sample_rate, ...own.queries[side] };
    const rows = (more) => (own[side].push(...more), redraw());
    await open({ ...query, ...SPECTRA }, { rows, ...(side === "after" && { status }) });
    const partial = ({ text }) => own === take && showWords(side, "", text);
    const final = ({ text }) => own === take && showWords(side, text);
    if (info.recognizer) await open({ ...query, output: "text" }, { partial, final }).catch(error);
  }
  return streams;
}

async function finish(own, streams) {
  $("message").textContent = "Stopped.";
  offerRetry(); // For as long as the service may hang.
  await Promise.all(streams.map((stream) => stream.end()));
  if (own !== take) return;
  if (own.broken) return showRecording();
  if (!own.after.length) return fail(own, `${recording.name} could not be used.`, fault("audio", EMPTY));
  Object.assign(own, { live: false, wasLive: true });
  SIDES.forEach(endWords);
  sumUp();
  await offerPlayback(own).then(() => ($("retry").hidden = true), (error) => own === take && complain(error));
}

async function record() {
  const own = begin("Opening the microphone…", true);
  const microphone = new Microphone();
  let streams = null;
  // What was recorded is kept in any case, but goes on show only if it is `wanted`.
  const release = async (wanted) => {
    listening = null;
    $("record").textContent = "Start speaking";
    $("settings").disabled = false;
    const hasStarted = unkeptMicrophone === microphone;
    if (!wanted) own.work.abort();
    await microphone.close();
    if (!hasStarted) return;
    const { name, body } = keep(microphone.wav());
    unkeptMicrophone = null;
    if (!wanted || own !== take) return;
    recording = { name, body, settings: {} };
    await finish(own, streams);
  };
  listening = release;
  useRecordingsSettings({});
  showChannels(undefined);
  $("truth").hidden = true;
  $("record").textContent = "Cancel";
  try {
    await microphone.open();
    own.work.signal.throwIfAborted();
    await connect(); // The ticket changes when the service restarts.
    own.work.signal.throwIfAborted();
    $("settings").disabled = true;
    own.queries = queries();
    streams = await openStreams(own, microphone.rate);
    own.work.signal.throwIfAborted();
  } catch (error) {
    await (listening === release ? release(false) : microphone.close());
    return error.name === "AbortError" || fail(own, "Nothing was recorded.", error);
  }
  microphone.onblock = (samples) => streams.forEach((stream) => stream.send(samples));
  microphone.onlost = () => (complain(new Error("The microphone was unplugged. Plug it in, and start again.")), listening?.(true));
  microphone.start();
  unkeptMicrophone = microphone;
  $("record").textContent = "Stop";
  $("message").textContent = "Listening. Speak for a few seconds.";
}

function save(blob, download) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// It tells the settings apart.
const downloadName = (ending) => `${[recording.name.replace(/\.[^.]*$/, ""), ...Object.values(take.queries.after)].join("-")}.${ending}`;

async function downloadFeatures() {
  const format = $("format").value;
  const name = downloadName(format);
  save(await (await post(take, "after", "v1/features", { format })).blob(), name);
}

async function offerSamples() {
  for (const sample of await (await request("page/samples/index.json")).json()) {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: sample.title });
    button.onclick = () => choose({ name: sample.file, sample });
    $("samples").append(button);
  }
}

watcher.onnotice = (text) => ($("notice").textContent = text);
$("record").onclick = async ({ detail: clicks }) => {
  if (clicks > 1) return; // A double click on Stop must not start again.
  if (!listening) return record();
  if ($("record").textContent === "Stop") return listening(true);
  await listening(false);
  show((take = undefined));
  if (recording) offerRetry();
  announce("Nothing was recorded.");
};
$("choose").onclick = () => $("file").click();
$("file").onchange = ({ target }) => {
  const [file] = target.files;
  target.value = "";
  chooseFile(file);
};
$("retry").onclick = () => recording && !listening && showRecording();
$("settings").onchange = ({ target }) => {
  if (!recording || listening) return;
  delete recording.settings[target.id]; // The user's choice overrules a sample's.
  showRecording();
};
$("show-kept").onclick = () => choose(selected());
$("save-kept").onclick = () => {
  save(selected().body, selected().name);
  markSaved(selected());
};
$("discard-kept").onclick = ({ detail: clicks }) => {
  if (clicks > 1) return; // A double click must not discard the next one too.
  discard(selected());
};
$("download").onclick = () => downloadFeatures().catch(complain);
$("download-audio").onclick = () => save(take.audio, downloadName("wav"));
$("key-form").onsubmit = (event) => {
  event.preventDefault();
  useKey($("key").value);
  $("problem").hidden = true;
  (recording && !listening ? showRecording() : connect()).catch(complain);
};
addEventListener("dragover", (event) => (event.preventDefault(), document.body.classList.add("dragging")));
addEventListener("dragleave", () => document.body.classList.remove("dragging"));
addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  chooseFile(event.dataTransfer.files[0]);
});
addEventListener("beforeunload", (event) => {
  if (unkeptMicrophone || isAnyAtRisk()) event.preventDefault();
});
offerSamples().catch(complain);
connect().catch((error) => (error.kind === "key" ? ($("key-form").hidden = false) : complain(error)));
