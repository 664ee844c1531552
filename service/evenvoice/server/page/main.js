// The page's controls.

import { Microphone } from "./microphone.js";
import { draw } from "./picture.js";
import { openStream, request, useKey } from "./service.js";

const $ = (id) => document.getElementById(id);
const SPECTRA = { features: "fbank", cmn: false };
const SIDES = { before: { noise: "none", warp: "none" }, after: {} };
const FRAMES_PER_SECOND = 100;
const LIVE_FRAMES = 800;

let take; // What is on show: `before`, `after`, `points`, and once it is whole its `recording`.
let stopRecording = null;
let canRecognize = false;
let drawing = false;

function complain(error) {
  Object.assign($("problem"), { textContent: error.message, hidden: false });
  if (error.status === 401) $("key-form").hidden = false;
}

function redraw() {
  if (drawing || !take) return;
  drawing = true;
  requestAnimationFrame(() => {
    drawing = false;
    const frames = stopRecording ? LIVE_FRAMES : Math.max(1, take.after.length);
    const canvases = { before: $("before"), after: $("after"), tracks: $("tracks") };
    draw(canvases, take, Math.max(0, take.after.length - frames), frames);
    $("span").textContent = `${(frames / FRAMES_PER_SECOND).toFixed(1)} s across, 130 Hz to 6.8 kHz upwards`;
  });
}

function showMeters(point) {
  $("warp").textContent = point ? point.warp.toFixed(2) : "–";
  $("snr").textContent = point ? `${Math.round(point.snr)} dB` : "–";
  $("speech").textContent = point ? `${Math.round(100 * point.speech)}%` : "–";
}

function begin(message) {
  take = { before: [], after: [], points: [] };
  $("message").textContent = message;
  $("problem").hidden = $("download").disabled = true;
  $("words").textContent = $("partial").textContent = "";
  for (const side in SIDES) {
    const player = $(`${side}-audio`);
    player.pause();
    URL.revokeObjectURL(player.src);
    player.hidden = true;
  }
  document.querySelectorAll(".cursor").forEach((cursor) => (cursor.hidden = true));
  showMeters();
  redraw();
  return take;
}

const post = (path, recording, query) => request(path, { ...recording.query, ...query }, recording.body);

async function offerPlayback(own, recording) {
  for (const [side, query] of Object.entries(SIDES)) {
    const audio = await (await post("v1/normalize", recording, query)).blob();
    if (own !== take) return;
    Object.assign($(`${side}-audio`), { src: URL.createObjectURL(audio), hidden: false });
  }
  own.recording = recording;
  $("download").disabled = false;
  $("message").textContent = `${recording.name}: ${(own.after.length / FRAMES_PER_SECOND).toFixed(1)} s. Play it before and after.`;
}

async function showFile(body, name) {
  await stopRecording?.();
  const own = begin(`Working on ${name}…`);
  const recording = { body, name };
  try {
    for (const [side, query] of Object.entries(SIDES)) {
      const result = await (await post("v1/features", recording, { ...SPECTRA, ...query })).json();
      own[side] = result.features;
      own.points = result.warp.map((warp, frame) => ({ frame, warp, snr: result.snr_db[frame], speech: result.speech[frame] }));
      if (own !== take) return;
      if (result.warnings.length) complain(new Error(result.warnings.join(" ")));
    }
    showMeters(own.points.at(-1));
    redraw();
    await offerPlayback(own, recording);
    if (canRecognize && own === take) {
      $("partial").textContent = "Listening…";
      const { text } = await (await post("v1/transcribe", recording)).json();
      if (own === take) [$("words").textContent, $("partial").textContent] = [text, text ? "" : "No words were heard."];
    }
  } catch (error) {
    if (own !== take) return;
    $("partial").textContent = "";
    if (!own.recording) $("message").textContent = `${name} could not be used.`;
    complain(error);
  }
}

async function openStreams(own, rate, streams) {
  const error = (problem) => (complain(problem), stopRecording?.());
  const status = ({ frames, warp, snr_db, speech }) => {
    own.points.push({ frame: frames, warp, snr: snr_db, speech });
    showMeters(own.points.at(-1));
  };
  for (const [side, query] of Object.entries(SIDES)) {
    const rows = (more) => (own[side].push(...more), redraw());
    streams.push(await openStream({ sample_rate: rate, ...SPECTRA, ...query }, { rows, error, ...(side === "after" && { status }) }));
  }
  if (!canRecognize) return;
  const partial = ({ text }) => ($("partial").textContent = text);
  const final = ({ text }) => ($("words").append(text && `${text} `), partial({ text: "" }));
  // The picture goes on even if the recognizer is busy.
  await openStream({ sample_rate: rate, output: "text" }, { partial, final, error: complain }).then((s) => streams.push(s), complain);
}

async function record() {
  const own = begin("Opening the microphone…");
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
    $("message").textContent = "Nothing was recorded.";
    complain(error);
    return close();
  }
  microphone.onblock = (samples) => streams.forEach((stream) => stream.send(samples));
  microphone.onlost = () => (complain(new Error("The microphone was unplugged. Plug it in, and start again.")), stopRecording?.());
  microphone.start();
  $("record").textContent = "Stop";
  $("message").textContent = "Listening. Speak for a few seconds.";
  stopRecording = async () => {
    stopRecording = null;
    $("record").textContent = "Start speaking";
    $("message").textContent = "Stopped.";
    await close();
    redraw();
    await offerPlayback(own, microphone.recording()).catch(complain);
  };
}

async function download() {
  const [format, { recording }] = [$("format").value, take];
  const href = URL.createObjectURL(await (await post("v1/features", recording, { format })).blob());
  Object.assign(document.createElement("a"), { href, download: `${recording.name.replace(/\.[^.]*$/, "")}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function follow(player) {
  const share = player.currentTime / player.duration;
  document.querySelectorAll(".cursor").forEach((cursor) => {
    cursor.hidden = false;
    cursor.style.left = `calc(${share} * (100% - 2px))`;
  });
  showMeters(take.points[Math.min(take.points.length - 1, Math.floor(share * take.points.length))]);
  if (!player.paused) requestAnimationFrame(() => player.hidden || follow(player));
}

async function connect() {
  canRecognize = Boolean((await (await request("v1/info")).json()).recognizer);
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
  if (file) showFile(file, file.name);
};
$("sample").onclick = () => request("page/sample.flac").then((r) => r.blob()).then((body) => showFile(body, "sample.flac"), complain);
$("download").onclick = () => download().catch(complain);
$("key-form").onsubmit = (event) => {
  event.preventDefault();
  useKey($("key").value);
  connect().catch(complain);
};
for (const player of document.querySelectorAll("audio")) {
  player.onplay = () => {
    document.querySelectorAll("audio").forEach((other) => other === player || other.pause());
    follow(player);
  };
}
addEventListener("dragover", (event) => (event.preventDefault(), document.body.classList.add("dragging")));
addEventListener("dragleave", () => document.body.classList.remove("dragging"));
addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  const [file] = event.dataTransfer.files;
  if (file) showFile(file, file.name);
});
addEventListener("resize", redraw);
connect().catch((error) => (error.status === 401 ? ($("key-form").hidden = false) : complain(error)));
