// The live view requests a frame only after drawing the last, so a slow browser gets fewer frames.

import { $, connect, post } from "./common.js";
import { drawSpectrum, showElectrodes } from "./detail.js";
import { Tile, pixelRatio } from "./tile.js";

const REMEMBERED = ["seconds", "eeg", "emg", "notch", "passband"];
const HIDDEN_MS = 1000; // a hidden page draws nothing, and must still keep its connection

const tiles = new Map();
let status = { units: [], recording: null };
let display = {};
let overviewChannels = $("channels").value;
let ask = null; // sends the next request, once the last is answered

const numbers = (text) => text.split(",").map(Number);
const chosenUnit = () => status.units.find((unit) => unit.serial === $("unit").value);

function arrange() {
  const [first, last] = numbers($("channels").value);
  const unit = $("unit").value || null;
  const passband = $("passband").value;
  for (const [serial, tile] of tiles) tile.root.hidden = unit !== null && serial !== unit;
  $("detail").hidden = unit === null;
  $("tiles").style.setProperty("--seconds", $("seconds").value);
  $("tiles").style.setProperty("--least", last - first > 8 ? "28rem" : "10.5rem");
  const width = $("tiles").querySelector(".tile:not([hidden]) canvas")?.clientWidth ?? 1;
  display = {
    id: (display.id ?? 0) + 1,
    seconds: Number($("seconds").value),
    columns: Math.min(Math.max(Math.round(width * pixelRatio()), 1), 4000),
    first,
    last,
    passband: passband.includes(",") ? numbers(passband) : passband,
    notch_hz: Number($("notch").value),
    unit,
    spectrum: Number($("spectrum-channel").value),
  };
}

function choose(serial) {
  if (!display.unit) overviewChannels = $("channels").value;
  $("unit").value = serial;
  $("channels").value = serial ? "1,32" : overviewChannels;
  drawSpectrum(null);
  arrange();
}

function matchTiles() {
  const serials = status.units.map((unit) => unit.serial);
  if (JSON.stringify(serials) === JSON.stringify([...tiles.keys()])) return;
  const [before, chosen] = [new Map(tiles), $("unit").value];
  tiles.clear();
  for (const serial of serials) {
    const toggle = () => choose(display.unit ? "" : serial);
    tiles.set(serial, before.get(serial) ?? new Tile(serial, toggle));
  }
  $("tiles").replaceChildren(...[...tiles.values()].map((tile) => tile.root));
  $("unit").replaceChildren(new Option("All", ""), ...serials.map((serial) => new Option(serial, serial)));
  $("unit").value = tiles.has(chosen) ? chosen : "";
  arrange();
}

function showRecording(recording) {
  const on = Boolean(recording?.on);
  $("record").textContent = on ? "■ Stop" : "● Record";
  $("record").className = on ? "on" : "";
  $("mark").hidden = !on;
  $("words").placeholder = on ? "Marker" : "Name";
  $("recording").className = on ? "on" : "";
  if (!recording) return $("recording").replaceChildren();
  const seconds = Math.floor(recording.seconds);
  const length = `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
  const word = recording.failed ? "RECORDING FAILED at" : on ? "RECORDING" : "Saved";
  const name = recording.file.split(/[\\/]/).at(-1);
  $("recording").textContent = `${word} ${length} · ${recording.lost_samples} lost${on ? "" : ` · ${name}`}`;
  $("recording").title = recording.file;
}

function showAlert(text) {
  $("trouble").hidden = !text;
  $("trouble").textContent = text ?? "";
}

function showStatus(next) {
  status = next;
  matchTiles();
  for (const unit of status.units) tiles.get(unit.serial).describe(unit);
  $("simulated").hidden = !status.units.some((unit) => unit.simulated);
  $("notes").textContent = status.notes.join(" · ");
  showRecording(status.recording);
  const waiting = status.units.length ? null : `Waiting for units on ${status.listening.join(", ")}.`;
  showAlert(status.error ?? status.recording?.error ?? waiting);
  if (chosenUnit()) showElectrodes(chosenUnit(), status.limit_kohm);
}

function take(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  if (header.status) showStatus(header.status);
  if (header.id !== display.id) return; // made for settings that have changed since
  if ("spectrum" in header) drawSpectrum(header.spectrum);
  let offset = 4 + length;
  for (const about of header.traces) {
    const values = new Float32Array(buffer, offset, about.columns * (about.channels.length + 1) * 2);
    offset += values.byteLength;
    tiles.get(about.serial)?.take(about, values, display.columns, Number($(about.band).value));
  }
}

function request() {
  ask?.();
  ask = null;
}

function animate(beforeMs, nowMs) {
  for (const tile of tiles.values()) if (!tile.root.hidden) tile.scroll(nowMs - beforeMs);
  request();
  requestAnimationFrame((laterMs) => animate(nowMs, laterMs));
}

async function sendWords(path, body) {
  if (await post(path, body)) $("words").value = "";
}

const toggleRecording = () => sendWords("/record", { on: !status.recording?.on, name: $("words").value });

$("record").addEventListener("click", toggleRecording);
$("recorder").addEventListener("submit", (event) => {
  event.preventDefault();
  if (status.recording?.on) sendWords("/mark", { text: $("words").value });
  else toggleRecording();
});
$("check").addEventListener("click", () => {
  post("/electrodes", { serial: display.unit, on: !chosenUnit()?.electrodes?.running });
});
$("spectrum-channel").addEventListener("change", arrange);
$("controls").addEventListener("change", ({ target }) => {
  if (target.id === "unit") return choose(target.value);
  if (REMEMBERED.includes(target.id)) sessionStorage.setItem(target.id, target.value);
  arrange();
});
for (const id of REMEMBERED) $(id).value = sessionStorage.getItem(id) ?? $(id).value;

arrange();
new ResizeObserver(arrange).observe($("tiles"));
requestAnimationFrame((nowMs) => animate(nowMs, nowMs));
setInterval(() => document.hidden && request(), HIDDEN_MS);
connect("/frames", {
  opened(socket) {
    document.body.classList.remove("offline");
    socket.send(JSON.stringify(display));
  },
  message(buffer, socket) {
    ask = () => socket.send(JSON.stringify(display));
    take(buffer);
  },
  lost() {
    ask = null;
    document.body.classList.add("offline");
    $("recording").replaceChildren();
    showAlert("NO CONNECTION. The traces are out of date. A recording continues as long as wbsn view runs.");
  },
});
