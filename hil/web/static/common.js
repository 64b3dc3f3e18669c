// What both pages need: requests, and a socket that comes back by itself.

const SILENCE_MS = 10000;
const RETRY_MS = 500;

export const $ = (id) => document.getElementById(id);

export function notify(text) {
  $("notice").textContent = text;
}

/** True if the server did it. Otherwise its reason is on the page. */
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

/** A pulled cable closes nothing, so silence counts as a loss too. */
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
