// The spectrum and the electrodes of the unit that is shown alone.

import { $ } from "./common.js";
import { element, pixelRatio } from "./tile.js";

const MARGIN = { left: 40, right: 6, top: 22, bottom: 20 };
const DECADES = [-2, 3]; // of µV/√Hz
const SIGNS = { pass: "✓", fail: "✕", skipped: "" };

export function drawSpectrum(spectrum) {
  const canvas = $("spectrum");
  const { clientWidth: width, clientHeight: height } = canvas;
  [canvas.width, canvas.height] = [width * pixelRatio(), height * pixelRatio()];
  $("peak").textContent = "Waiting for samples.";
  if (!spectrum) return;
  const { hz, density } = spectrum;
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const between = (from, to, share) => from + (to - from) * Math.min(Math.max(share, 0), 1);
  const x = (f) => between(MARGIN.left, right, Math.log(f / hz[0]) / Math.log(hz.at(-1) / hz[0]));
  const y = (d) => between(bottom, MARGIN.top, (Math.log10(d) - DECADES[0]) / (DECADES[1] - DECADES[0]));

  const context = canvas.getContext("2d");
  context.scale(pixelRatio(), pixelRatio());
  const label = (text, at, down, align) => {
    Object.assign(context, { font: "11px system-ui, sans-serif", fillStyle: "#59616c", textAlign: align });
    context.fillText(text, at, down);
    context.fillStyle = "#d9dde3";
  };
  label("µV/√Hz", 0, 10, "left");
  for (let decade = DECADES[0]; decade <= DECADES[1]; decade++) {
    label(Number(`1e${decade}`), MARGIN.left - 5, y(10 ** decade) + 4, "right");
    context.fillRect(MARGIN.left, y(10 ** decade), right - MARGIN.left, 1);
  }
  for (const tick of [1, 10, 50, 500].filter((f) => f >= hz[0] && f <= hz.at(-1))) {
    label(`${tick} Hz`, x(tick), height - 4, "center");
    context.fillRect(x(tick), MARGIN.top, 1, bottom - MARGIN.top);
  }
  context.strokeStyle = "#1f5fa8";
  hz.forEach((f, index) => context.lineTo(x(f), y(density[index])));
  context.stroke();
  const peak = density.indexOf(Math.max(...density));
  $("peak").textContent = `Unfiltered. Highest at ${hz[peak]} Hz: ${Number(density[peak].toPrecision(2))} µV/√Hz.`;
}

export function showElectrodes(unit, limitKohm) {
  const check = unit.electrodes;
  const cells = Array.from({ length: unit.channels }, (_, index) => {
    const { text = "", verdict = "skipped" } = check?.readings[index] ?? {};
    const cell = element("li", text, verdict);
    cell.prepend(element("b", `${index + 1} ${SIGNS[verdict]}`));
    return cell;
  });
  $("electrodes").replaceChildren(...cells);
  $("check").textContent = check?.running ? "Stop" : "Check";
  $("checked").textContent = !check
    ? "A check sends a test current of up to 10 nA through each electrode in turn."
    : (check.error ?? `Impedance in Ω, measured at ${check.began_at}. ✕ means over ${limitKohm} kΩ, and ? means no clear test tone.`);
}
