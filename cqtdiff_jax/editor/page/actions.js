// All that a user can do, with its keys. Buttons, the keyboard and the list of keys are made from this table.

import { get } from "./api.js";
import { ask, byId } from "./dom.js";
import { loopSpan, play, position, stop } from "./player.js";
import { command, heardTake, recording, say, selectedGap, state, update } from "./store.js";
import { centre, clamp, framesAPixel, reveal, show, span, zoom, zoomTo } from "./view.js";

const NEW_GAP_SECONDS = 0.05;
const NEW_BOX_HERTZ = [1000, 2000];
const CURSOR_PIXELS = 10;

const hasGap = () => Boolean(selectedGap());
const isWaiting = (gap) => state.errands.some((errand) => errand.gaps.includes(gap.id));
const isDoing = (label) => state.errands.some((errand) => errand.label === label);

// `can` says whether it applies now. An action with no `text` shares a line of the help with the one before.
export const ACTIONS = {
  play: {
    keys: ["Space"],
    text: "Play or stop",
    run: () => (state.playing ? stop() : play(loopSpan()?.start)),
  },
  loop: { keys: ["L"], text: "Loop around the selected gap", run: () => update({ looping: !state.looping }) },
  previous: { keys: ["↑"], text: "Previous or next gap", run: () => step(-1) },
  next: { keys: ["↓"], run: () => step(1) },
  hear: {
    keys: [..."0123456789"],
    shown: ["0 to 9"],
    text: "Hear the original, or a take",
    can: hasGap,
    run: hear,
  },
  nextTake: { keys: ["T"], text: "Hear the next take", can: hasGap, run: nextTake },
  keep: {
    keys: ["Enter", "K"],
    text: "Keep what you hear",
    can: hasGap,
    run: () => keep(heardTake(selectedGap())),
  },
  repair: {
    keys: ["R"],
    text: "Repair, or make another take",
    can: hasGap,
    run: () => repair(state.selected),
  },
  repairAll: {
    keys: ["Shift+R"],
    text: "Repair all gaps that have no take",
    can: canRepairAll,
    run: () => repair(null),
  },
  method: { keys: ["M"], text: "Next method", can: hasGap, run: nextMethod },
  cancel: { keys: ["Escape"], text: "Cancel the work under way", can: canCancel, run: cancel },
  detect: {
    keys: ["D"],
    text: "Detect damage",
    can: () => !isDoing("Detecting"),
    run: () => command({ do: "detect", find: byId("find").value }),
  },
  addGap: { keys: ["N"], text: "New gap at the cursor", run: () => add(null) },
  addBox: { keys: ["B"], text: "New box at the cursor", run: () => add(NEW_BOX_HERTZ) },
  type: { keys: ["E"], text: "Type the gap's times and band", can: hasGap, run: () => enter("start") },
  setStart: {
    keys: ["["],
    text: "Start or end the gap at the cursor",
    can: hasGap,
    run: () => change({ start: position() }),
  },
  setStop: { keys: ["]"], can: hasGap, run: () => change({ stop: position() }) },
  earlier: { keys: ["Shift+←"], text: "Move the gap", can: hasGap, run: () => nudge(-1) },
  later: { keys: ["Shift+→"], can: hasGap, run: () => nudge(1) },
  remove: {
    keys: ["Delete", "Backspace"],
    shown: ["Delete"],
    text: "Delete the gap",
    can: hasGap,
    run: remove,
  },
  back: { keys: ["←"], text: "Move the cursor", run: () => moveCursor(-CURSOR_PIXELS) },
  forth: { keys: ["→"], run: () => moveCursor(CURSOR_PIXELS) },
  pageBack: { keys: ["PageUp"], text: "Move the cursor by a screen", run: () => goTo(position() - span()) },
  pageForth: { keys: ["PageDown"], run: () => goTo(position() + span()) },
  home: { keys: ["Home"], text: "Go to the start or the end", run: () => goTo(0) },
  end: { keys: ["End"], run: () => goTo(recording.frames) },
  goTo: { keys: ["G"], text: "Go to a time", run: () => enter("clock") },
  zoomIn: { keys: ["+", "="], shown: ["+"], text: "Zoom in or out", run: () => zoom(0.5, focusOfZoom()) },
  zoomOut: { keys: ["-"], run: () => zoom(2, focusOfZoom()) },
  zoomGap: { keys: ["Z"], text: "Zoom to the gap", can: hasGap, run: () => zoomTo(selectedGap()) },
  zoomAll: { keys: ["F"], text: "Show the whole file", run: () => show(0, recording.frames) },
  undo: { keys: ["Ctrl+Z"], text: "Undo", can: () => state.project.canUndo, run: () => travel("undo") },
  redo: {
    keys: ["Ctrl+Shift+Z", "Ctrl+Y"],
    shown: ["Ctrl+Shift+Z"],
    text: "Redo",
    can: () => state.project.canRedo,
    run: () => travel("redo"),
  },
  save: { keys: ["Ctrl+S"], text: "Save the repaired recording", can: () => !isDoing("Saving"), run: save },
  labels: {
    keys: ["X"],
    text: "Export the gaps as Audacity labels",
    can: () => state.project.gaps.length > 0,
    run: exportLabels,
  },
  help: { keys: ["?"], text: "Show these keys", run: () => void ask(byId("help")) },
};

export function select(gap) {
  const channel = gap.channel === null || state.channel === null ? state.channel : gap.channel;
  update({ selected: gap.id, heard: null, cursor: gap.start, channel, message: null });
  if (state.playing) play(Math.max(gap.start - recording.rate, 0));
  reveal(gap);
}

// Playing goes on from there, and so leaves the loop if that is elsewhere.
export function seek(frame) {
  const [loop, cursor] = [loopSpan(), clamp(Math.round(frame), 0, recording.frames)];
  update({ cursor, ...(loop && (cursor < loop.start || cursor > loop.stop) ? { selected: null } : {}) });
  if (state.playing) play();
}

export function goTo(frame) {
  seek(frame);
  if (state.cursor < state.start || state.cursor > state.stop) centre(state.cursor);
}

export function put({ id, start, stop, channel, label, band }) {
  return command({ do: "put", id, start, stop, channel, label, band });
}

export function listen(take) {
  update({ heard: take, message: null });
}

export function keep(take) {
  state.heard = null;
  return command({ do: "keep", id: state.selected, take });
}

function change(changes) {
  return put({ ...selectedGap(), ...changes });
}

function step(way) {
  const { gaps } = state.project;
  const index = gaps.indexOf(selectedGap());
  const nearest =
    way > 0
      ? gaps.find((gap) => gap.start >= state.cursor)
      : gaps.findLast((gap) => gap.start < state.cursor);
  const gap =
    index < 0 ? (nearest ?? gaps.at(way > 0 ? -1 : 0)) : gaps[clamp(index + way, 0, gaps.length - 1)];
  if (gap) select(gap);
}

function hear(digit) {
  const take = digit === "0" ? "original" : selectedGap().takes[digit - 1]?.id;
  if (take === undefined) say(`This gap has no take ${digit}. R makes another.`);
  else listen(take);
}

function nextTake() {
  const takes = ["original", ...selectedGap().takes.map((take) => take.id)];
  listen(takes[(takes.indexOf(heardTake(selectedGap())) + 1) % takes.length]);
}

function nextMethod() {
  const select = byId("method");
  select.selectedIndex = (select.selectedIndex + 1) % select.length;
  update({});
}

function repair(id) {
  return command({ do: "repair", id, method: byId("method").value });
}

function canRepairAll() {
  const open = state.project.gaps.filter((gap) => gap.keep === null);
  return open.length > 0 && !isWaiting(open.at(-1));
}

function canCancel() {
  return state.errands.some((errand) => errand.label !== "Reading");
}

async function cancel() {
  await command({ do: "cancel" });
  say("Cancelled. Takes that were finished are kept.");
}

async function add(band) {
  const length = Math.max(Math.round(Math.min(NEW_GAP_SECONDS * recording.rate, span() / 10)), 1);
  const start = Math.min(position(), recording.frames - length);
  await put({ start, stop: start + length, channel: state.channel, band });
  reveal(selectedGap());
  enter("start");
}

function enter(id) {
  byId(id).focus();
  byId(id).select();
}

function nudge(way) {
  const gap = selectedGap();
  const frames = clamp(way * Math.ceil(framesAPixel()), -gap.start, recording.frames - gap.stop);
  return change({ start: gap.start + frames, stop: gap.stop + frames });
}

async function remove() {
  const index = state.project.gaps.indexOf(selectedGap());
  await command({ do: "delete", id: state.selected });
  // The next gap is selected only if it is in view, so that a second press deletes nothing unseen.
  const next = state.project.gaps[index];
  update({
    selected: next && next.stop <= state.stop && next.start >= state.start ? next.id : null,
    heard: null,
  });
  say("Deleted. Undo brings it back.");
}

async function travel(way) {
  const { gap } = await command({ do: way });
  if (gap !== null) reveal(selectedGap());
}

function moveCursor(pixels) {
  goTo(position() + Math.sign(pixels) * Math.max(Math.abs(pixels) * framesAPixel(), 1));
}

function focusOfZoom() {
  return position() >= state.start && position() <= state.stop ? position() : state.start + span() / 2;
}

async function save() {
  if ((await command({ do: "save", replace: false })).started) return;
  if (await ask(byId("replace"))) await command({ do: "save", replace: true });
}

async function exportLabels() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await get("labels")).blob());
  link.download = `${recording.name.replace(/\.[^.]*$/, "")}.labels.txt`;
  link.click();
  say(`Exported ${link.download} to the browser's downloads.`);
}
