// Changes to the project. Each is for the gap that it was begun on, and shows where it acts. Call them in turn.

import { ask, byId } from "./dom.js";
import { command, gapNow, heardTake, recording, renumber, say, selectedGap, state, update } from "./store.js";
import { formatTime } from "./times.js";
import { bringIntoView, clamp, framesAPixel, reveal } from "./view.js";

const timeOf = (gap) => formatTime(gap.start / recording.rate, 3);

export function put({ id, start, stop, channel, label, band }) {
  return reshape(id, { do: "put", start, stop, channel, label, band });
}

// The server reads the texts, which are by the names of their fields.
export async function retype(id, texts) {
  const gap = await reshape(id, { do: "type", texts });
  if (gap === selectedGap()) reveal(gap);
}

// With no id, it makes a new gap. The selection follows only the gap that it was on.
async function reshape(id, body) {
  const before = gapNow(id);
  const follows = id === undefined || before?.id === state.selected;
  const answer = await command({ ...body, id: before?.id ?? id }, ({ gap }) => {
    if (before) renumber(before.id, gap);
    return follows && gap !== before?.id ? { selected: gap, heard: null, strayed: false } : {};
  });
  const after = gapNow(answer.gap);
  if (follows && after) bringIntoView(after);
  if (Number.isInteger(before?.keep) && after?.keep === null)
    say(
      `The gap at ${timeOf(after)} has changed, and is no longer repaired. Undo brings its take back.`,
      "warning",
    );
  return after;
}

export function nudge(way) {
  const gap = selectedGap();
  const frames = clamp(way * Math.ceil(framesAPixel()), -gap.start, recording.frames - gap.stop);
  return put({ ...gap, start: gap.start + frames, stop: gap.stop + frames });
}

export async function keep(gap, take) {
  await command({ do: "keep", id: gap.id, take }, () => (gap.id === state.selected ? { heard: null } : {}));
  bringIntoView(gap);
}

// Enter is also pressed to end a field or out of habit, so it never gives up on a gap.
export function keepHeard(key) {
  const gap = selectedGap();
  if (key !== "Enter" || gap.keep !== null || heardTake(gap) !== "original") return keep(gap, heardTake(gap));
  say("This gap is not repaired. R repairs it, and K leaves it as it was.");
}

// With no gap, it is for all that are not repaired.
export async function repair(gap) {
  await command({ do: "repair", id: gap?.id ?? null, method: byId("method").value });
  if (gap) bringIntoView(gap);
}

// Nothing is selected after it, so a second press deletes nothing.
export async function remove(gap) {
  await command({ do: "delete", id: gap.id }, () => ({ selected: null, heard: null, cursor: gap.start }));
  bringIntoView(gap);
  say(`Deleted the gap at ${timeOf(gap)}. Undo brings it back.`);
}

export async function travel(way) {
  const { place, changed } = await command({ do: way }, ({ gap }) => ({ selected: gap, heard: null }));
  if (!place) return;
  update({ cursor: place.start, strayed: false });
  bringIntoView(place);
  const where = changed > 2 ? `to ${changed} gaps, from ${timeOf(place)} on` : `at ${timeOf(place)}`;
  say(`${way === "undo" ? "Undid" : "Redid"} the change ${where}.`);
}

// The server is told of a take that is heard but not kept, and says which one it wrote.
export async function save() {
  const gap = selectedGap();
  const heard = gap && state.heard !== null ? { gap: gap.id, take: heardTake(gap) } : {};
  if ((await command({ do: "save", replace: false, ...heard })).started) return;
  if (await ask(byId("replace"))) await command({ do: "save", replace: true, ...heard });
}

export function detect() {
  const find = byId("find").value;
  const sensitivity = find.includes("clicks") ? Number(byId("sensitivity").value) : undefined;
  return command({ do: "detect", find, sensitivity });
}
