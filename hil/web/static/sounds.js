// A sound for each outcome, as [frequency in Hz, duration in s] pairs. A pass is short and rising.

const SOUNDS = {
  pass: [[880, 0.1], [1320, 0.2]],
  marginal: [[880, 0.1], [1320, 0.1], [880, 0.2]],
  reference: [[660, 0.1], [880, 0.1], [1320, 0.2]],
  fail: [[220, 0.9]],
  undecided: [[520, 0.3], [350, 0.5]],
  no_answer: [[440, 0.15], [440, 0.15], [440, 0.15]],
  error: [[700, 0.2], [500, 0.2], [700, 0.2], [500, 0.2]],
  refused: [[300, 0.12], [300, 0.12]],
  prompt: [[1050, 0.25]],
};
const GAP_S = 0.05;
const RAMP_S = 0.01; // avoids clicks

let context;

export function play(name) {
  // A browser keeps a page silent until it has been used, and would play the sound late.
  if (!SOUNDS[name] || navigator.userActivation?.hasBeenActive === false) return;
  context ??= new AudioContext();
  context.resume();
  let startS = context.currentTime;
  for (const [frequency, seconds] of SOUNDS[name]) {
    const tone = new OscillatorNode(context, { type: "triangle", frequency });
    const level = new GainNode(context, { gain: 0 });
    level.gain.setTargetAtTime(0.5, startS, RAMP_S);
    level.gain.setTargetAtTime(0, startS + seconds, RAMP_S);
    tone.connect(level).connect(context.destination);
    tone.start(startS);
    startS += seconds + GAP_S;
    tone.stop(startS);
  }
}
