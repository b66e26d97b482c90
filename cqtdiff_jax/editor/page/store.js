// What the page knows. The server owns the gaps; the page owns the view, the selection and the take it plays.

import { get, post, Unreachable } from "./api.js";

const BUSY_POLL_MS = 100;
const IDLE_POLL_MS = 1000;
const MOST_MESSAGES = 3;

// What never changes. `load` fills it in before anything else runs.
export const recording = {};

export const state = {
  project: { revision: 0, gaps: [] },
  canUndo: false,
  canRedo: false,
  saved: false,
  errands: [],
  message: null,
  // How many of the server's messages have come.
  said: 0,
  selected: null,
  // A take's id or "original", to hear in the selected gap. With null, it is what the gap keeps.
  heard: null,
  // A take that was asked for is heard when it comes, unless the user has since picked another.
  followsNewTake: false,
  // The span that is shown, and the cursor, in frames.
  start: 0,
  stop: 0,
  cursor: 0,
  // The one channel that is shown and played, or null for all.
  channel: null,
  // The selected gap, or a new one, as a drag has it for now.
  draft: null,
  // The start of the donor that was last clicked.
  donor: null,
  looping: true,
  // The cursor was put far from the selected gap, so playing goes on from there and does not loop.
  strayed: false,
  playing: false,
};

const listeners = [];
const successors = new Map();
let queue = Promise.resolve();
let timer;
let lost = false;

export async function load() {
  Object.assign(recording, await (await get("recording")).json());
  state.stop = recording.frames;
}

export function subscribe(listener) {
  listeners.push(listener);
}

export function update(changes) {
  Object.assign(state, changes);
  for (const listener of listeners) listener();
}

export function say(text, kind = "note") {
  update({ message: { kind, text: sentence(text) } });
}

export function complain(error) {
  lost ||= error instanceof Unreachable;
  say(error.message, "error");
}

export function selectedGap() {
  return state.project.gaps.find((gap) => gap.id === state.selected);
}

// A gap gets another id with each change, and an edit that was begun before that must still find it.
export function renumber(before, after) {
  successors.delete(after);
  if (before !== after) successors.set(before, after);
}

export function gapNow(id) {
  const gap = state.project.gaps.find((each) => each.id === id);
  return gap ?? (successors.has(id) ? gapNow(successors.get(id)) : undefined);
}

export function isWaiting(gap, label) {
  return state.errands.some((errand) => (!label || errand.label === label) && errand.gaps.includes(gap.id));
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
  if (gap.keep === "original") return "left";
  return keptTake(gap).ready ? "done" : "lost";
}

export function keptTake(gap) {
  return gap.takes.find((take) => take.id === gap.keep);
}

export const isDoubtful = (gap) => Boolean(keptTake(gap)?.doubtful);

export function problemsOf({ ready, remade, stale, warnings }) {
  const again = {
    alike: "It differs by rounding at most.",
    different: "It came out differently, so listen to it.",
  };
  return [
    !ready && "Its samples were lost, so you hear the original.",
    remade && `Its samples were lost, and it was made again. ${again[remade]}`,
    stale && "A gap near it or its donors has changed since.",
    ...warnings.map((warning) => `${sentence(warning)}.`),
  ].filter(Boolean);
}

function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

// Work runs in order, so that each key acts on what the one before it left.
export function inTurn(work) {
  queue = queue.then(() => work()).catch(complain);
  return queue;
}

// Call this within `inTurn`. `changesFor` gives the page's own changes, which show together with the server's.
export async function command(body, changesFor = () => ({})) {
  const answer = await post(body).catch(async (error) => {
    await refresh();
    throw error;
  });
  state.message = null;
  await refresh(changesFor(answer));
  return answer;
}

export async function refresh(changes = {}) {
  clearTimeout(timer);
  try {
    const news = await (await get("state", { revision: state.project.revision, said: state.said })).json();
    state.said += news.messages.length;
    const message = gravest(news.messages) ?? (lost ? null : state.message);
    lost = false;
    const project = news.project ?? state.project;
    const { errands, canUndo, canRedo, saved } = news;
    update({ errands, canUndo, canRedo, saved, message, project, ...newTake(project), ...changes });
  } finally {
    timer = setTimeout(() => inTurn(refresh), state.errands.length && !lost ? BUSY_POLL_MS : IDLE_POLL_MS);
  }
}

// Of messages that come together, no note hides a warning, and no warning an error.
function gravest(messages) {
  const grave = messages.filter(({ kind }) => kind !== "note").slice(-MOST_MESSAGES);
  if (!grave.length) return messages.at(-1);
  const kind = grave.some((each) => each.kind === "error") ? "error" : "warning";
  return { kind, text: [...new Set(grave.map(({ text }) => sentence(text)))].join(" ") };
}

// What is heard changes unasked only for a take that the user is waiting for.
function newTake(project) {
  const [before, after] = [selectedGap(), project.gaps.find((gap) => gap.id === state.selected)];
  const hasCome = before && after && after.takes.length > before.takes.length;
  return hasCome && state.followsNewTake ? { heard: after.takes.at(-1).id } : {};
}
