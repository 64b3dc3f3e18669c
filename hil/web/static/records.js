// For the pages that show earlier tests. A scan here must start a test too, or the operator would
// take an old verdict for the new board's.

import { post } from "./common.js";

const PAUSE_MS = 5000; // Keys from before a pause this long were not part of the serial.

let typed = "";
let typedMs = 0;
let leaving = false;

document.addEventListener("keydown", (event) => {
  if (leaving) return event.preventDefault(); // The LF of CR LF must not follow a link.
  if (event.target.matches("input, select") || event.metaKey || (event.ctrlKey && !event.altKey)) return;
  if (event.timeStamp - typedMs > PAUSE_MS) typed = "";
  if (event.key === "Enter" && typed) {
    event.preventDefault();
    leaving = true;
    sessionStorage.setItem("scan", typed);
    location.assign("/");
  } else if (event.key.length === 1 && (typed || event.key !== " ")) {
    event.preventDefault();
    typed += event.key;
    typedMs = event.timeStamp;
  }
});

addEventListener("pageshow", () => {
  [typed, leaving] = ["", false];
});

document.getElementById("print")?.addEventListener("click", () => print());

for (const form of document.querySelectorAll("form[data-post]")) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (await post(form.dataset.post, Object.fromEntries(new FormData(form)))) {
      location.assign(form.dataset.then ?? location.href);
    }
  });
}
