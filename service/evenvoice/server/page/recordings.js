// The user's recordings from the microphone. The page has their only copies, so each is kept until it is discarded.

import { $ } from "./view.js";

const STORE = "recordings";
const recordings = []; // Each has its `name`, its `body`, and the `time` at which it was made. The newest is last.
const atRisk = new Set(); // Those that neither the browser has stored nor the user has saved.

const database = new Promise((resolve, reject) => {
  const opening = indexedDB.open("evenvoice");
  opening.onupgradeneeded = () => opening.result.createObjectStore(STORE, { keyPath: "time" });
  opening.onsuccess = ({ target: { result: connection } }) => {
    connection.onversionchange = () => connection.close(); // An open one would block the database's deletion.
    resolve(connection);
  };
  opening.onerror = () => reject(opening.error);
});

// Resolves with the request's result once that is committed. Storage may be full, or turned off.
async function inStorage(makeRequest) {
  const transaction = (await database).transaction(STORE, "readwrite");
  const request = makeRequest(transaction.objectStore(STORE));
  return new Promise((resolve, reject) => {
    transaction.oncomplete = () => resolve(request.result);
    transaction.onabort = () => reject(transaction.error);
  });
}

function showList() {
  const when = (time) => new Date(time).toLocaleString([], { dateStyle: "short", timeStyle: "short" });
  $("kept").replaceChildren(...recordings.map(({ name, time }) => new Option(`${name}, ${when(time)}`)));
  $("kept").selectedIndex = recordings.length - 1;
  $("recordings").hidden = !recordings.length;
}

function unusedName() {
  for (let number = 1; ; number++) {
    const name = number === 1 ? "microphone.wav" : `microphone-${number}.wav`;
    if (!recordings.some((each) => each.name === name)) return name;
  }
}

export function keep(body) {
  const recording = { name: unusedName(), body, time: Date.now() };
  recordings.push(recording);
  showList();
  atRisk.add(recording);
  inStorage((store) => store.put(recording)).then(
    () => atRisk.delete(recording),
    () => ($("kept-title").textContent = "Your recordings. This browser cannot store them, so save those you want."),
  );
  return recording;
}

export const selected = () => recordings[$("kept").selectedIndex];
export const markSaved = (recording) => atRisk.delete(recording);
export const isAnyAtRisk = () => atRisk.size > 0;

export function discard(recording) {
  recordings.splice(recordings.indexOf(recording), 1);
  showList();
  atRisk.delete(recording);
  inStorage((store) => store.delete(recording.time)).catch(() => {});
}

inStorage((store) => store.getAll())
  .then((stored) => recordings.unshift(...stored))
  .then(showList, () => {});
