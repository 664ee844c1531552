// The page's controls.

import { Microphone } from "./microphone.js";
import { FRAMES_PER_SECOND } from "./picture.js";
import { openStream, request, useKey } from "./service.js";
import { $, SIDES, redraw, show, showAudio, showLatest, showWords, sumUp } from "./view.js";

const SPECTRA = { features: "fbank", cmn: false };
const UNTOUCHED = { noise: "none", warp: "none", target: "classic", focus: "all" };

let take; // What is on show. Once it is whole it has its `recording`.
let stopRecording = null;
let canRecognize = false;

function complain(error) {
  Object.assign($("problem"), { textContent: error.message, hidden: false });
  if (error.status === 401) $("key-form").hidden = false;
}

// The service stops work on a request that is aborted.
function begin(message, live) {
  take?.work.abort();
  const queries = { before: UNTOUCHED, after: { target: $("target").value, focus: $("focus").value } };
  show((take = { before: [], after: [], points: [], live, queries, work: new AbortController() }));
  $("message").textContent = message;
  $("problem").hidden = $("download").disabled = $("download-audio").disabled = true;
  return take;
}

function post(own, side, path, query = {}) {
  const { recording, queries, work } = own;
  return request(path, { ...recording.query, ...queries[side], ...query }, recording.body, work.signal);
}

async function offerPlayback(own) {
  for (const side of SIDES) showAudio(side, await (await post(own, side, "v1/normalize")).blob());
  $("download").disabled = $("download-audio").disabled = false;
  const seconds = (own.after.length / FRAMES_PER_SECOND).toFixed(1);
  $("message").textContent = `${own.recording.name}: ${seconds} s. Play it before and after.`;
}

async function recognize(own, side) {
  showWords(side, "", "Listening…");
  try {
    const { text } = await (await post(own, side, "v1/transcribe")).json();
    showWords(side, text, text ? "" : "No words were heard.");
  } catch (error) {
    if (own === take) (showWords(side, ""), complain(error));
  }
}

async function showRecording(recording) {
  await stopRecording?.();
  const own = Object.assign(begin(`Working on ${recording.name}…`, false), { recording });
  try {
    for (const side of SIDES) {
      const result = await (await post(own, side, "v1/features", SPECTRA)).json();
      own[side] = result.features;
      own.points = result.warp.map((warp, frame) => ({ frame, warp, snr: result.snr_db[frame], speech: result.speech[frame] }));
      if (result.warnings.length) complain(new Error(result.warnings.join(" ")));
    }
    sumUp();
    await offerPlayback(own);
    if (canRecognize) SIDES.forEach((side) => recognize(own, side));
  } catch (error) {
    if (own !== take) return;
    $("message").textContent = `${recording.name} could not be used.`;
    show((take = undefined));
    complain(error);
  }
}

async function openStreams(own, sample_rate, streams) {
  const error = (problem) => (complain(problem), stopRecording?.());
  const status = ({ frames, warp, snr_db, speech }) => {
    own.points.push({ frame: frames, warp, snr: snr_db, speech });
    if (own === take) showLatest();
  };
  await request("v1/info"); // The ticket changes when the service restarts.
  for (const side of SIDES) {
    const query = { sample_rate, ...own.queries[side] };
    const rows = (more) => (own[side].push(...more), redraw());
    streams.push(await openStream({ ...query, ...SPECTRA }, { rows, error, ...(side === "after" && { status }) }));
    if (!canRecognize) continue;
    const partial = ({ text }) => own === take && showWords(side, "", text);
    const final = ({ text }) => own === take && showWords(side, text);
    // The picture goes on even if the recognizer is busy.
    await openStream({ ...query, output: "text" }, { partial, final, error: complain }).then((s) => streams.push(s), complain);
  }
}

async function record() {
  const own = begin("Opening the microphone…", true);
  const microphone = new Microphone();
  const streams = [];
  const close = async () => {
    await microphone.close();
    await Promise.all(streams.map((stream) => stream.end()));
  };
  try {
    await microphone.open();
    await openStreams(own, microphone.rate, streams);
    if (own !== take) return close();
  } catch (error) {
    if (own === take) {
      $("message").textContent = "Nothing was recorded.";
      show((take = undefined));
      complain(error);
    }
    return close();
  }
  microphone.onblock = (samples) => streams.forEach((stream) => stream.send(samples));
  microphone.onlost = () => (complain(new Error("The microphone was unplugged. Plug it in, and start again.")), stopRecording?.());
  microphone.start();
  $("record").textContent = "Stop";
  $("message").textContent = "Listening. Speak for a few seconds.";
  $("settings").disabled = true;
  stopRecording = async () => {
    stopRecording = null;
    $("record").textContent = "Start speaking";
    $("message").textContent = "Stopped.";
    await close();
    $("settings").disabled = own.live = false;
    own.recording = microphone.recording();
    if (own !== take) return;
    sumUp();
    await offerPlayback(own).catch((error) => own === take && complain(error));
  };
}

function save(href, ending) {
  const download = `${take.recording.name.replace(/\.[^.]*$/, "")}${ending}`;
  Object.assign(document.createElement("a"), { href, download }).click();
}

async function downloadFeatures() {
  const format = $("format").value;
  const href = URL.createObjectURL(await (await post(take, "after", "v1/features", { format })).blob());
  save(href, `.${format}`);
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function connect() {
  const info = await (await request("v1/info")).json();
  canRecognize = Boolean(info.recognizer);
  if (!take) {
    $("target").value = info.recognizer_target;
    $("focus").value = info.defaults.focus;
  }
  $("heard").hidden = !canRecognize;
  $("key-form").hidden = $("problem").hidden = true;
}

let switching = false;
$("record").onclick = async () => {
  if (switching) return;
  switching = true;
  await (stopRecording ?? record)().finally(() => (switching = false));
};
$("choose").onclick = () => $("file").click();
$("file").onchange = ({ target }) => {
  const [file] = target.files;
  target.value = "";
  if (file) showRecording({ body: file, name: file.name });
};
$("sample").onclick = () => request("page/sample.flac").then((r) => r.blob()).then((body) => showRecording({ body, name: "sample.flac" }), complain);
$("settings").onchange = () => take?.recording && showRecording(take.recording);
$("download").onclick = () => downloadFeatures().catch(complain);
$("download-audio").onclick = () => save($("after-audio").src, `-${take.queries.after.target}.wav`);
$("key-form").onsubmit = (event) => {
  event.preventDefault();
  useKey($("key").value);
  connect().catch(complain);
};
addEventListener("dragover", (event) => (event.preventDefault(), document.body.classList.add("dragging")));
addEventListener("dragleave", () => document.body.classList.remove("dragging"));
addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  const [file] = event.dataTransfer.files;
  if (file) showRecording({ body: file, name: file.name });
});
connect().catch((error) => (error.status === 401 ? ($("key-form").hidden = false) : complain(error)));
