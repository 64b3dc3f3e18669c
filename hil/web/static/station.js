// The server holds all the state and renders the screen. This script only forwards key presses.

import { $, connect, notify, post, reasonOf, send } from "./common.js";
import { play } from "./sounds.js";

const ECHO_MS = 250; // a scanner that ends with CR LF presses Enter twice

const serial = $("serial");
const shiftFields = [...$("shift").querySelectorAll("input")];
let state = { busy: false, prompt: null };
let missedScan = false;
let enteredMs = -Infinity; // when Enter last ended some text
let typed = false; // since then
let heard; // the latest event that has had its sound
let saving = Promise.resolve();

const actions = {
  answer: () => state.prompt && post("/answer", { prompt: state.prompt }),
  stop: () => state.busy && post("/stop"),
};

function show(message) {
  if (!message.html) return; // a heartbeat
  // Play no sound for the verdict that is already there when the page opens.
  if (heard !== undefined && heard !== message.event) play(message.sound);
  heard = message.event;
  state = message;
  missedScan &&= !state.busy;
  if (missedScan) showTemplate("missed");
  else $("screen").innerHTML = message.html; // escaped by the server's templates
  for (const field of shiftFields) {
    field.disabled = state.busy;
    if (field !== document.activeElement) field.value = state[field.id];
  }
  if (document.activeElement === document.body) serial.focus({ preventScroll: true });
}

function showTemplate(id) {
  $("screen").replaceChildren($(id).content.cloneNode(true));
}

function showOffline() {
  state = { busy: false, prompt: null };
  showTemplate("offline");
}

async function scan(text) {
  // Clear the last board's verdict at once, even if the request fails.
  if (!state.busy && state.html) $("screen").replaceChildren();
  missedScan = false;
  await saving;
  const response = await send("/api/tests", { serial: text });
  const arrived = response?.ok || response?.status === 409; // The screen shows a refusal.
  notify(arrived ? "" : await reasonOf(response));
  if (arrived || state.busy) return;
  missedScan = true; // keeps the old verdict from reappearing on reconnection
  if (state.html) showTemplate("missed");
}

$("scan").addEventListener("submit", (event) => {
  event.preventDefault();
  const text = serial.value;
  serial.value = "";
  serial.focus();
  // A scan ends with Enter too, and must not be taken as the answer to a prompt.
  if (text.trim()) scan(text);
  else actions.answer();
});

$("screen").addEventListener("click", (event) => {
  actions[event.target.closest("[data-action]")?.dataset.action]?.();
});

// The second Enter of CR LF must not confirm a prompt, or skip the next field.
document.addEventListener("input", () => {
  typed = true;
});
document.addEventListener(
  "keydown",
  (event) => {
    const isLineFeed = event.ctrlKey && event.key.toLowerCase() === "j"; // as some scanners type LF
    if (event.key === "Enter" && typed) {
      [typed, enteredMs] = [false, event.timeStamp];
    } else if ((event.key === "Enter" || isLineFeed) && event.timeStamp - enteredMs < ECHO_MS) {
      event.preventDefault();
      event.stopPropagation();
    }
  },
  { capture: true },
);

shiftFields.forEach((field, index) => {
  field.addEventListener("change", () => {
    const change = { [field.id]: field.value };
    saving = saving.then(() => post("/shift", change));
  });
  field.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    (shiftFields[index + 1] ?? serial).select();
    (shiftFields[index + 1] ?? serial).focus();
  });
});

document.addEventListener("keydown", (event) => {
  const typing = event.target instanceof HTMLInputElement;
  if (event.key === "Enter" && event.repeat) {
    event.preventDefault();
  } else if (event.key === "Escape") {
    notify("");
    actions.stop();
    serial.focus();
  } else if (event.key === "F2") {
    shiftFields[0].select();
    shiftFields[0].focus();
  } else if (event.key === "Enter" && event.target === document.body) {
    actions.answer();
  } else if (!typing && /^\S$/.test(event.key) && !event.ctrlKey && !event.metaKey) {
    serial.focus(); // a scanner types wherever the focus happens to be
  }
});

// A scan that was made on another page is sent first, so that the last verdict never shows.
const scanned = sessionStorage.getItem("scan");
sessionStorage.removeItem("scan");
if (scanned) {
  heard = null;
  await scan(scanned);
}
connect("/screen", { message: (data) => show(JSON.parse(data)), lost: showOffline });
