// Helpers for both pages: POST requests, and a WebSocket that reconnects automatically.

const SILENCE_MS = 10000;
const RETRY_MS = 500;

export const $ = (id) => document.getElementById(id);

export function notify(text) {
  $("notice").textContent = text;
}

/** Return true if the request succeeded. Otherwise show the server's reason on the page. */
export async function post(path, body = {}) {
  try {
    const response = await fetch(path, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
    });
    notify(response.ok ? "" : await response.text());
    return response.ok;
  } catch {
    notify("There is no connection, so that was not done.");
    return false;
  }
}

/** Keep a WebSocket open. Silence also counts as a lost connection: a pulled cable closes nothing. */
export function connect(path, handlers) {
  const socket = new WebSocket(location.origin.replace(/^http/, "ws") + path);
  let watchdog = setTimeout(lose, SILENCE_MS);
  function lose() {
    clearTimeout(watchdog);
    socket.onopen = socket.onmessage = socket.onclose = null;
    socket.close();
    handlers.lost();
    setTimeout(connect, RETRY_MS, path, handlers);
  }
  socket.binaryType = "arraybuffer";
  socket.onopen = () => handlers.opened?.(socket);
  socket.onclose = lose;
  socket.onmessage = (event) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(lose, SILENCE_MS);
    handlers.message(event.data, socket);
  };
}
