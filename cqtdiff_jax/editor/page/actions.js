// All that a user can do, with its keys. Buttons, the keyboard and the list of keys are made from this table.

import { get } from "./api.js";
import { ask, byId } from "./dom.js";
import { detect, keepHeard, nudge, put, remove, repair, retype, save, travel } from "./edits.js";
import { loopSpan, play, position, stop } from "./player.js";
import { goTo, hear, nextDoubtful, nextTake, step } from "./selection.js";
import { command, isDoubtful, recording, say, selectedGap, state, statusOf, update } from "./store.js";
import { framesAPixel, reveal, show, span, zoom, zoomTo } from "./view.js";

const NEW_GAP_SECONDS = 0.05;
const NEW_BOX_HERTZ = [1000, 2000];
const CURSOR_PIXELS = 10;

const hasGap = () => Boolean(selectedGap());
const isDoing = (label) => state.errands.some((errand) => errand.label === label);

// `can` says whether it applies now. An action with no `text` shares a line of the help with the one before.
// `follows` says whether, from the moment of the press, a take that comes is to be heard at once.
export const ACTIONS = {
  play: {
    keys: ["Space"],
    text: "Play or stop",
    run: () => (state.playing ? stop() : play(loopSpan()?.start)),
  },
  loop: {
    keys: ["L"],
    text: "Loop around the selected gap",
    run: () => update({ looping: !state.looping, strayed: false }),
  },
  previous: { keys: ["↑"], text: "Previous or next gap", run: () => step(-1) },
  next: { keys: ["↓"], run: () => step(1) },
  doubtful: {
    keys: ["Shift+↓"],
    text: "Next doubtful fill",
    can: () => state.project.gaps.some(isDoubtful),
    run: nextDoubtful,
  },
  hear: {
    keys: [..."0123456789"],
    shown: ["0 to 9"],
    text: "Hear the original, or a take",
    can: hasGap,
    follows: false,
    run: hear,
  },
  nextTake: { keys: ["T"], text: "Hear the next take", can: hasGap, follows: false, run: nextTake },
  keep: {
    keys: ["Enter", "K"],
    text: "Keep what you hear",
    can: hasGap,
    follows: false,
    run: keepHeard,
  },
  repair: {
    keys: ["R"],
    text: "Repair, or make another take",
    can: hasGap,
    follows: true,
    run: () => repair(selectedGap()),
  },
  repairAll: {
    keys: ["Shift+R"],
    text: "Repair all gaps that are not repaired",
    can: canRepairAll,
    run: () => repair(null),
  },
  method: { keys: ["M"], text: "Next method", can: hasGap, run: nextMethod },
  cancel: {
    keys: ["Escape"],
    text: "Cancel the work under way",
    can: canCancel,
    run: () => command({ do: "cancel" }),
  },
  detect: {
    keys: ["D"],
    text: "Detect damage",
    can: () => !isDoing("Detecting"),
    run: detect,
  },
  addGap: { keys: ["N"], text: "New gap at the cursor", run: () => add(null) },
  addBox: { keys: ["B"], text: "New box at the cursor", run: () => add(NEW_BOX_HERTZ) },
  type: { keys: ["E"], text: "Type the gap's times and band", can: hasGap, run: () => enter("start") },
  setStart: {
    keys: ["["],
    text: "Start or end the gap at the cursor",
    can: hasGap,
    run: () => retype(state.selected, { start: `${position()} samples` }),
  },
  setStop: { keys: ["]"], can: hasGap, run: () => retype(state.selected, { stop: `${position()} samples` }) },
  earlier: { keys: ["Shift+←"], text: "Move the gap", can: hasGap, run: () => nudge(-1) },
  later: { keys: ["Shift+→"], can: hasGap, run: () => nudge(1) },
  remove: {
    keys: ["Delete", "Backspace"],
    shown: ["Delete"],
    text: "Delete the gap",
    can: hasGap,
    run: () => remove(selectedGap()),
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
  undo: { keys: ["Ctrl+Z"], text: "Undo", can: () => state.canUndo, run: () => travel("undo") },
  redo: {
    keys: ["Ctrl+Shift+Z", "Ctrl+Y"],
    shown: ["Ctrl+Shift+Z"],
    text: "Redo",
    can: () => state.canRedo,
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

function nextMethod() {
  const select = byId("method");
  select.selectedIndex = (select.selectedIndex + 1) % select.length;
  update({});
}

function canRepairAll() {
  const waiting = new Set(state.errands.flatMap((errand) => errand.gaps));
  return state.project.gaps.some((gap) => ["open", "lost"].includes(statusOf(gap)) && !waiting.has(gap.id));
}

function canCancel() {
  return state.errands.some((errand) => errand.label !== "Reading");
}

async function add(band) {
  const length = Math.max(Math.round(Math.min(NEW_GAP_SECONDS * recording.rate, span() / 10)), 1);
  const start = Math.min(position(), recording.frames - length);
  reveal(await put({ start, stop: start + length, channel: state.channel, band }));
  enter("start");
}

function enter(id) {
  byId(id).focus();
  byId(id).select();
}

function moveCursor(pixels) {
  goTo(position() + Math.sign(pixels) * Math.max(Math.abs(pixels) * framesAPixel(), 1));
}

function focusOfZoom() {
  return position() >= state.start && position() <= state.stop ? position() : state.start + span() / 2;
}

async function exportLabels() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await get("labels")).blob());
  link.download = `${recording.name.replace(/\.[^.]*$/, "")}.labels.txt`;
  link.click();
  say(`Exported ${link.download} to the browser's downloads.`);
}
