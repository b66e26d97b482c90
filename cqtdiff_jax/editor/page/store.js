// What the page knows. The server owns the gaps; the page owns the view, the selection and the take it plays.

import { get, post, Unreachable } from "./api.js";

const BUSY_POLL_MS = 100;
const IDLE_POLL_MS = 1000;

export const recording = await (await get("recording")).json();

export const state = {
  project: { revision: 0, gaps: [] },
  errands: [],
  message: null,
  // How many of the server's messages have come.
  said: 0,
  selected: null,
  // A take's id or "original", to hear in the selected gap. With null, it is what the gap keeps.
  heard: null,
  // The span that is shown, and the cursor, in frames.
  start: 0,
  stop: recording.frames,
  cursor: 0,
  // The one channel that is shown and played, or null for all.
  channel: null,
  // The selected gap, or a new one, as a drag has it for now.
  draft: null,
  // The start of the donor that was last clicked.
  donor: null,
  looping: true,
  playing: false,
};

const listeners = [];
let queue = Promise.resolve();
let timer;
let lost = false;

export function subscribe(listener) {
  listeners.push(listener);
}

export function update(changes) {
  Object.assign(state, changes);
  for (const listener of listeners) listener();
}

export function say(text, kind = "note") {
  update({ message: { kind, text: text.charAt(0).toUpperCase() + text.slice(1) } });
}

export function complain(error) {
  lost ||= error instanceof Unreachable;
  say(error.message, "error");
}

export function selectedGap() {
  return state.project.gaps.find((gap) => gap.id === state.selected);
}

export function heardTake(gap) {
  const known = state.heard === "original" || gap.takes.some((take) => take.id === state.heard);
  return (known ? state.heard : gap.keep) ?? "original";
}

// The part of a request that says what to draw or play. It stays the same while that does.
export function hearing() {
  const gap = selectedGap();
  const differs = gap && heardTake(gap) !== (gap.keep ?? "original");
  const take = differs ? { gap: gap.id, take: heardTake(gap) } : {};
  return { revision: state.project.revision, channel: state.channel, ...take };
}

export function statusOf(gap) {
  if (gap.keep === null) return "open";
  return gap.keep === "original" ? "left" : "done";
}

// Work runs in order, so that each key acts on what the one before it left.
export function inTurn(work) {
  queue = queue.then(() => work()).catch(complain);
  return queue;
}

// Call this within `inTurn`. If the server names a gap, that becomes the selection.
export async function command(body) {
  const answer = await post(body).catch(async (error) => {
    await refresh();
    throw error;
  });
  state.message = null;
  await refresh(Number.isInteger(answer.gap) ? { selected: answer.gap, heard: null } : {});
  return answer;
}

export async function refresh(changes = {}) {
  clearTimeout(timer);
  try {
    const news = await (await get("state", { revision: state.project.revision, said: state.said })).json();
    state.said += news.messages.length;
    const grave = news.messages.findLast((message) => message.kind !== "note");
    const message = grave ?? news.messages.at(-1) ?? (lost ? null : state.message);
    lost = false;
    const project = news.project ?? state.project;
    update({ errands: news.errands, message, project, ...newTake(project), ...changes });
  } finally {
    timer = setTimeout(() => inTurn(refresh), state.errands.length && !lost ? BUSY_POLL_MS : IDLE_POLL_MS);
  }
}

// A take of the selected gap is heard as soon as it arrives.
function newTake(project) {
  const takes = project.gaps.find((gap) => gap.id === state.selected)?.takes ?? [];
  return takes.length > (selectedGap()?.takes.length ?? Infinity) ? { heard: takes.at(-1).id } : {};
}
