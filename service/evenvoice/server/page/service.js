// Calls to the service that served this page.

import { reworded } from "./wording.js";

const UNREACHABLE = "The service cannot be reached. Check that it is running, and try again.";
const BROKEN = "The service is up, but the connection to it broke. A proxy may limit the size or the time of a request.";
const NO_SOCKET = "The service is up, but its WebSocket was refused or cut, perhaps by a proxy. Choose a file instead.";
const UNREADABLE = "The file cannot be read. It may be a folder, or have changed since it was chosen. Choose it again.";
const STOPPING = "The service is stopping. Try again when it is back.";
const PATIENCE = 4000; // Milliseconds between two checks of a service that is waited for, and for each one's answer.

let key = "";
let ticket = ""; // It shows that this page is the service's own, whatever a proxy calls the host.
const waits = new Set();
export const watcher = { onnotice: () => {} };

export function useKey(value) {
  key = value.trim();
}

// While anything waits for the service, say whether it is working or hangs. An open stream is no news unless it hangs.
async function watch() {
  const [oldest] = [...waits].filter(({ stream }) => !stream);
  const probe = waits.size && fetch("healthz", { signal: AbortSignal.timeout(PATIENCE), cache: "no-store" });
  const hangs = probe && (await probe.then(() => false, ({ name }) => name === "TimeoutError"));
  const waited = waits.has(oldest) ? performance.now() - oldest.since : 0;
  if (hangs && waits.size) watcher.onnotice("The service does not answer. The page goes on waiting for it.");
  else watcher.onnotice(waited > PATIENCE ? `The service has been working on this for ${Math.round(waited / 1000)} s.` : "");
  setTimeout(watch, PATIENCE);
}
setTimeout(watch, PATIENCE);

function watched(promise, stream = false) {
  const wait = { since: performance.now(), stream };
  waits.add(wait);
  return promise.finally(() => (waits.delete(wait), waits.size || watcher.onnotice("")));
}

// The Error for the service's refusal of a request or a stream.
const refusal = ({ error, kind }) => Object.assign(new Error(reworded(error, kind)), { kind });

// A browser does not say why a request failed. This throws the reason: `otherwise`, if the service is well.
async function diagnose(otherwise) {
  await request("v1/info");
  throw new Error(otherwise);
}

export async function request(path, query = {}, body = undefined, signal = undefined) {
  const bearer = String.fromCharCode(...new TextEncoder().encode(`Bearer ${key}`)); // A header holds bytes.
  const headers = { "Evenvoice-Ticket": ticket, ...(key && { Authorization: bearer }) };
  const method = body ? "POST" : "GET";
  const answered = fetch(`${path}?${new URLSearchParams(query)}`, { method, headers, body, signal });
  const response = await watched(answered).catch(async (error) => {
    if (signal?.aborted) throw error;
    if (!body) throw new Error(UNREACHABLE);
    await body.slice(0, 1).arrayBuffer().catch(() => Promise.reject(new Error(UNREADABLE)));
    await diagnose(BROKEN);
  });
  ticket = response.headers.get("Evenvoice-Ticket") ?? ticket;
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  throw answer.error ? refusal(answer) : new Error(`The service answered with HTTP ${response.status}.`);
}

// Resolves once the stream is ready. `on` may have `rows`, `error`, and a handler for any type of message.
export async function openStream(query, on, signal) {
  signal.throwIfAborted();
  const url = new URL(`v1/stream?${new URLSearchParams(key ? { ...query, api_key: key } : query)}`, location);
  url.protocol = url.protocol.replace("http", "ws");
  const socket = Object.assign(new WebSocket(url, ticket || []), { binaryType: "arraybuffer" });
  const send = (data) => socket.readyState === WebSocket.OPEN && socket.send(data);
  let dim = 0;
  let reason; // The service's own, if it gave one.
  const closed = watched(new Promise((resolve) => socket.addEventListener("close", resolve)), true);
  const ended = closed.then(({ code }) => {
    if (code !== 1000 && !signal.aborted) return reason ? Promise.reject(reason) : diagnose(NO_SOCKET);
  });
  signal.addEventListener("abort", () => socket.close());
  const ready = new Promise((resolve, reject) => {
    socket.onmessage = ({ data }) => {
      if (typeof data !== "string") {
        const values = new Float32Array(data);
        on.rows(Array.from({ length: values.length / dim }, (_, t) => values.subarray(t * dim, (t + 1) * dim)));
        return;
      }
      const message = JSON.parse(data);
      if (message.type === "error") reason = refusal(message);
      else if (message.reason === "shutdown") reason = new Error(STOPPING);
      else if (message.type === "ready") resolve((dim = message.dim));
      else on[message.type]?.(message);
    };
    ended.then(() => reject(signal.reason), reject);
  });
  await watched(ready);
  const over = ended.catch(on.error);
  return { send, end: () => (send('{"type":"end"}'), watched(over)) };
}
