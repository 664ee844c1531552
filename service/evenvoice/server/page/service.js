// Calls to the service that served this page.

const UNREACHABLE = "The service cannot be reached. Check that it is running, and try again.";
let key = "";
let ticket = ""; // It shows that this page is the service's own, whatever a proxy calls the host.

export function useKey(value) {
  key = value;
}

export async function request(path, query = {}, body = undefined, signal = undefined) {
  const headers = { "Evenvoice-Ticket": ticket, ...(key && { Authorization: `Bearer ${key}` }) };
  const method = body ? "POST" : "GET";
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { method, headers, body, signal }).catch(() => {
    throw new Error(UNREACHABLE);
  });
  ticket = response.headers.get("Evenvoice-Ticket") ?? ticket;
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(error ?? `The service answered with HTTP ${response.status}.`), { status: response.status });
}

// Resolves once the stream is ready. `on` may have `rows`, `error`, and a handler for any type of message.
export async function openStream(query, on) {
  const url = new URL(`v1/stream?${new URLSearchParams(key ? { ...query, api_key: key } : query)}`, location);
  url.protocol = url.protocol.replace("http", "ws");
  const socket = Object.assign(new WebSocket(url, ticket || []), { binaryType: "arraybuffer" });
  const send = (data) => socket.readyState === WebSocket.OPEN && socket.send(data);
  const closed = new Promise((resolve) => socket.addEventListener("close", resolve));
  let dim = 0;
  let reason = UNREACHABLE;
  return new Promise((resolve, reject) => {
    closed.then(({ code }) => code === 1000 || (dim ? on.error : reject)(new Error(reason)));
    socket.onmessage = ({ data }) => {
      if (typeof data !== "string") {
        const values = new Float32Array(data);
        on.rows(Array.from({ length: values.length / dim }, (_, t) => values.subarray(t * dim, (t + 1) * dim)));
        return;
      }
      const message = JSON.parse(data);
      if (message.type === "error") {
        reason = message.error;
      } else if (message.type === "ready") {
        dim = message.dim;
        resolve({ send, end: () => (send('{"type":"end"}'), closed) });
      } else {
        on[message.type]?.(message);
      }
    };
  });
}
