// Plays the recording in pieces that are scheduled to the sample, so any length needs little memory.
//
// A run ties a frame to a time on the audio clock. Another take is another voice on the same run, which is
// why switching never loses the place.

import { get } from "./api.js";
import { complain, hearing, recording, selectedGap, state, subscribe, update } from "./store.js";

const AROUND_SECONDS = 1;
const PIECE_SECONDS = 2;
const AHEAD_SECONDS = 2;
const LEAD_SECONDS = 0.04;
const FADE_SECONDS = 0.008;
const KEPT_PIECES = 32;
const TICK_MS = 100;

const pieces = new Map();
let context;
let run = null;
let voice = null;
let audible = null;

export function spanAround(gap) {
  const around = AROUND_SECONDS * recording.rate;
  return { start: Math.max(gap.start - around, 0), stop: Math.min(gap.stop + around, recording.frames) };
}

export function loopSpan() {
  const gap = state.looping && !state.strayed && selectedGap();
  return gap ? spanAround(gap) : null;
}

// The frame that is playing, or else the cursor.
export function position() {
  if (!run || run.time === null) return run?.first ?? state.cursor;
  return frameAfter(run, Math.max(Math.round((context.currentTime - run.time) * recording.rate), 0));
}

export function play(from = state.cursor) {
  context ??= audioContext();
  context.resume();
  const loop = loopSpan();
  const { start, stop } = loop ?? { start: 0, stop: recording.frames };
  run = { start, stop, first: from >= start && from < stop ? from : start, loops: Boolean(loop), time: null };
  voice = null;
  update({ playing: true });
}

// As in most editors, the cursor stays where playing began.
export function stop() {
  fadeOut(audible, context?.currentTime);
  run = voice = audible = null;
  update({ playing: false });
}

subscribe(() => {
  if (!run) return;
  const loop = loopSpan();
  if (Boolean(loop) !== run.loops || (loop && (loop.start !== run.start || loop.stop !== run.stop)))
    play(position());
  else if (voice?.key !== JSON.stringify(hearing())) {
    voice = { key: JSON.stringify(hearing()), query: hearing(), gain: null };
    feed(run, voice).catch((error) => {
      stop();
      complain(error);
    });
  }
});

function audioContext() {
  try {
    return new AudioContext({ sampleRate: recording.rate });
  } catch {
    return new AudioContext();
  }
}

function frameAfter({ start, stop, first, loops }, played) {
  return loops ? start + ((first - start + played) % (stop - start)) : Math.min(first + played, stop);
}

// Keeps a voice supplied until another takes over. The one before it plays on until this one is ready.
async function feed(own, ownVoice) {
  const { rate } = recording;
  let played = own.time === null ? 0 : Math.max(Math.round((context.currentTime - own.time) * rate), 0);
  while (voice === ownVoice) {
    const frame = frameAfter(own, played);
    const ahead = own.time === null ? 0 : own.time + played / rate - context.currentTime;
    if (frame === own.stop && ahead <= 0) return stop();
    if (frame === own.stop || ahead > AHEAD_SECONDS) {
      await new Promise((resolve) => setTimeout(resolve, TICK_MS));
      continue;
    }
    const first = frame - ((frame - own.start) % (PIECE_SECONDS * rate));
    const buffer = await piece(first, Math.min(first + PIECE_SECONDS * rate, own.stop), own, ownVoice.query);
    if (voice !== ownVoice) return;
    const soon = Math.ceil((context.currentTime + LEAD_SECONDS) * rate) / rate;
    own.time ??= soon;
    ownVoice.gain ??= takeOver(soon);
    // A piece that comes late loses its beginning, and the clock runs on.
    const begins = own.time + (played - (frame - first)) / rate;
    const when = Math.max(begins, soon);
    if (when - begins < buffer.duration) {
      const source = new AudioBufferSourceNode(context, { buffer });
      source.connect(ownVoice.gain);
      source.start(when, when - begins);
      // If the page has stalled just now, the piece would play late and out of step.
      if (context.currentTime > when) {
        source.stop();
        continue;
      }
    }
    played += first + buffer.length - frame;
  }
}

function takeOver(time) {
  fadeOut(audible, time);
  audible = new GainNode(context, { gain: 0 });
  audible.gain.setValueAtTime(0, time).linearRampToValueAtTime(1, time + FADE_SECONDS);
  audible.connect(context.destination);
  return audible;
}

function fadeOut(node, time) {
  node?.gain.setValueAtTime(1, time).linearRampToValueAtTime(0, time + FADE_SECONDS);
  setTimeout(() => node?.disconnect(), 1000 * (AHEAD_SECONDS + PIECE_SECONDS));
}

async function piece(start, stop, own, query) {
  const fades = [start === own.start && start > 0, stop === own.stop && stop < recording.frames];
  const key = JSON.stringify([start, stop, fades, query]);
  const buffer = pieces.get(key) ?? (await fetchPiece({ start, stop, ...query }, fades));
  pieces.delete(key);
  pieces.set(key, buffer);
  if (pieces.size > KEPT_PIECES) pieces.delete(pieces.keys().next().value);
  return buffer;
}

// The ends of a loop are faded, so that its seam is not mistaken for damage.
async function fetchPiece(query, [fadesIn, fadesOut]) {
  const samples = new Float32Array(await (await get("sound", query)).arrayBuffer());
  const [length, rate] = [query.stop - query.start, recording.rate];
  const buffer = new AudioBuffer({ length, numberOfChannels: samples.length / length, sampleRate: rate });
  const fade = Math.min(Math.round(FADE_SECONDS * rate), length);
  for (let channel = 0; channel < buffer.numberOfChannels; channel++) {
    const own = samples.subarray(channel * length, (channel + 1) * length);
    for (let n = 0; n < fade; n++) {
      if (fadesIn) own[n] *= n / fade;
      if (fadesOut) own[length - 1 - n] *= n / fade;
    }
    buffer.copyToChannel(own, channel);
  }
  return buffer;
}
