// What the page shows of one take: the pictures, the meters, the words and the players.

import { marked } from "./marks.js";
import { FRAMES_PER_SECOND, clock, draw, markFrequencies } from "./picture.js";

export const $ = (id) => document.getElementById(id);
export const SIDES = ["before", "after"];
const PIXELS_PER_SECOND = 64; // With fewer, syllables run together, so a longer take is shown a part at a time.
const WEAK_RECOGNIZER = "It is small and weak. The README tells how to start the service with a good one.";

let take; // Its rows `before` and `after`, its `points`, and whether it is `live`.
let drawing = false;
const cursors = document.querySelectorAll(".cursor");

// The user may have scrolled away, or have a screen too small to hold both the controls and the report.
const revealReport = () => $("report").scrollIntoView({ block: "nearest" });

export function announce(message) {
  $("message").textContent = message;
  revealReport();
}

export function complain(error) {
  $("problem").textContent = error.message;
  $("problem").hidden = false;
  if (error.kind === "key") $("key-form").hidden = false;
  revealReport();
}

function shownPart() {
  const most = FRAMES_PER_SECOND * Math.max(4, Math.round($("after").clientWidth / PIXELS_PER_SECOND));
  const frames = take.live ? most : Math.max(1, Math.min(most, take.after.length));
  const last = Math.max(0, take.after.length - frames);
  return { frames, last, start: take.live ? last : Math.min(last, Number($("position").value)) };
}

export function redraw() {
  if (drawing || !take) return;
  drawing = true;
  requestAnimationFrame(() => {
    drawing = false;
    if (!take) return;
    const { start, frames, last } = shownPart();
    $("scroll").hidden = take.live || !last;
    $("position").max = FRAMES_PER_SECOND * Math.ceil(last / FRAMES_PER_SECOND);
    $("span").textContent = `${clock(start)} to ${clock(start + frames)} of ${clock(take.after.length)}`;
    draw({ before: $("before"), after: $("after"), tracks: $("tracks"), time: $("time") }, take, start, frames);
  });
}

function showMeters({ warp, snr, speech }, hint) {
  $("warp").textContent = warp?.toFixed(2) ?? "–";
  $("snr").textContent = snr === undefined ? "–" : `${Math.round(snr)} dB`;
  $("speech").textContent = speech === undefined ? "–" : `${Math.round(100 * speech)}%`;
  $("speech-hint").textContent = hint;
}

export const showLatest = () => showMeters(take.points.at(-1), "How likely it is right now");

// The warp and the SNR are the medians while someone talks.
export function sumUp() {
  const talk = take.points.filter(({ speech }) => speech > 0.5);
  const median = (name) => Float32Array.from(talk, (point) => point[name]).sort()[talk.length >> 1];
  const speech = talk.length / Math.max(1, take.points.length);
  showMeters({ warp: median("warp"), snr: median("snr"), speech }, "The share of the time with someone talking");
  redraw();
}

// Live words keep their end in view, unless the reader has scrolled back.
export function showWords(side, more, partial = "") {
  const box = $(`${side}-words`).parentElement;
  const following = take?.live && box.scrollHeight - box.scrollTop - box.clientHeight < 4;
  $(`${side}-words`).append(more && `${more} `);
  $(`${side}-partial`).textContent = partial;
  if (following) box.scrollTop = box.scrollHeight;
}

// Once no more words can come, an empty box says so.
export function endWords(side) {
  $(`${side}-partial`).textContent = $(`${side}-words`).textContent ? "" : "No words were heard.";
}

export function markErrors(side, truth) {
  const { nodes, count } = marked($(`${side}-words`).textContent, truth);
  $(`${side}-words`).replaceChildren(...nodes);
  $(`${side}-errors`).textContent = count;
  $("marks-key").hidden = false;
}

export function showWriter({ recognizer, recognizer_name }) {
  $("heard").hidden = !recognizer;
  $("no-recognizer").hidden = Boolean(recognizer);
  const advice = recognizer === "pocketsphinx" ? ` ${WEAK_RECOGNIZER}` : "";
  $("writer").textContent = `Written by ${recognizer_name ?? "the upstream recognizer"}.${advice}`;
}

export function showAudio(side, blob) {
  Object.assign($(`${side}-audio`), { src: URL.createObjectURL(blob), hidden: false });
}

// A card for each of several talkers' sounds.
export function showTalkers(sounds) {
  for (const player of $("cards").querySelectorAll("audio")) {
    player.pause();
    URL.revokeObjectURL(player.src);
  }
  $("talkers").hidden = sounds.length < 2;
  $("cards").replaceChildren(...sounds.map(card));
}

function card(sound, n) {
  const made = $("card").content.firstElementChild.cloneNode(true);
  made.dataset.speaker = String.fromCharCode("A".charCodeAt(0) + n);
  made.querySelector("h3").textContent = made.dataset.speaker;
  Object.assign(made.querySelector("audio"), { src: URL.createObjectURL(sound), ariaLabel: `Talker ${made.dataset.speaker}` });
  return made;
}

export function showTalkersWords(segments) {
  for (const each of $("cards").children) {
    const own = segments.filter(({ speaker }) => speaker === each.dataset.speaker);
    each.querySelector("p").textContent = own.map(({ text }) => text).join(" ");
  }
}

export function show(next) {
  take = next;
  [$("welcome").hidden, $("results").hidden] = [Boolean(take), !take];
  $("position").value = 0;
  for (const side of SIDES) {
    const player = $(`${side}-audio`);
    player.pause();
    URL.revokeObjectURL(player.src);
    player.hidden = true;
    for (const part of ["words", "partial", "errors", "warnings"]) $(`${side}-${part}`).textContent = "";
  }
  $("marks-key").hidden = true;
  showTalkers([]);
  cursors.forEach((cursor) => (cursor.hidden = true));
  showMeters({}, "");
  redraw();
}

// The pictures turn a page when the sound leaves them.
function follow(player) {
  if (player.hidden || !player.isConnected) return;
  const frame = player.currentTime * FRAMES_PER_SECOND;
  const { start, frames } = shownPart();
  if (frame < start || frame > start + frames) {
    $("position").value = FRAMES_PER_SECOND * Math.floor(player.currentTime);
    redraw();
  }
  cursors.forEach((cursor) => {
    cursor.hidden = false;
    cursor.style.left = `calc(${Math.max(0, Math.min(1, (frame - start) / frames))} * (100% - 2px))`;
  });
  if (!player.paused) requestAnimationFrame(() => follow(player));
}

const players = () => document.querySelectorAll("audio");
function playAlone({ target }) {
  players().forEach((other) => other === target || other.pause());
  follow(target);
}
addEventListener("play", playAlone, true);
$("position").oninput = () => {
  players().forEach((player) => player.hidden || (player.currentTime = shownPart().start / FRAMES_PER_SECOND));
  cursors.forEach((cursor) => (cursor.hidden = true));
  redraw();
};
document.querySelectorAll(".hertz").forEach(markFrequencies);
addEventListener("resize", redraw);
