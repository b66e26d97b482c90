// Where the user is: the selected gap, the cursor, and the take that is heard. None of it changes the project.

import { play, spanAround } from "./player.js";
import {
  command,
  heardTake,
  inTurn,
  isDoubtful,
  isWaiting,
  recording,
  say,
  selectedGap,
  state,
  update,
} from "./store.js";
import { centre, clamp, zoomTo } from "./view.js";

// Takes that are lost are made again when their gap is selected, though that was cancelled before.
export function select(gap) {
  if (gap.id !== state.selected) update({ selected: gap.id, heard: null, strayed: false, message: null });
  if (gap.takes.some((take) => !take.ready) && !isWaiting(gap)) inTurn(() => restore(gap));
}

export function restore(gap) {
  return command({ do: "restore", id: gap.id });
}

export function visit(gap) {
  select(gap);
  update({ cursor: gap.start, strayed: false });
  if (state.playing) play(spanAround(gap).start);
  zoomTo(gap);
}

export function step(way) {
  const { gaps } = state.project;
  const index = gaps.indexOf(selectedGap());
  const nearest =
    way > 0
      ? gaps.find((gap) => gap.start >= state.cursor)
      : gaps.findLast((gap) => gap.start < state.cursor);
  const gap =
    index < 0 ? (nearest ?? gaps.at(way > 0 ? -1 : 0)) : gaps[clamp(index + way, 0, gaps.length - 1)];
  if (gap) visit(gap);
}

// After the last it starts again.
export function nextDoubtful() {
  const { gaps } = state.project;
  visit(gaps.slice(gaps.indexOf(selectedGap()) + 1).find(isDoubtful) ?? gaps.find(isDoubtful));
}

// Playing goes on from there, and so leaves the loop if that is elsewhere. The gap stays selected.
export function seek(frame) {
  const [gap, cursor] = [selectedGap(), clamp(Math.round(frame), 0, recording.frames)];
  const around = gap && spanAround(gap);
  update({ cursor, strayed: Boolean(around) && (cursor < around.start || cursor > around.stop) });
  if (state.playing) play();
}

export function goTo(frame) {
  seek(frame);
  if (state.cursor < state.start || state.cursor > state.stop) centre(state.cursor);
}

export function listen(take) {
  update({ heard: take, strayed: false, message: null });
}

export function hear(digit) {
  const take = digit === "0" ? "original" : selectedGap().takes[digit - 1]?.id;
  if (take === undefined) say(`This gap has no take ${digit}. R makes another.`);
  else listen(take);
}

export function nextTake() {
  const takes = ["original", ...selectedGap().takes.map((take) => take.id)];
  listen(takes[(takes.indexOf(heardTake(selectedGap())) + 1) % takes.length]);
}
