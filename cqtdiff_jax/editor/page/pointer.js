// The mouse, pen or finger on the timeline and on the strip above it.

import { put, seek } from "./actions.js";
import { byId } from "./dom.js";
import { inTurn, recording, selectedGap, state, update } from "./store.js";
import {
  centre,
  clamp,
  frameAt,
  framesAPixel,
  hertzAt,
  lanes,
  RULER,
  rectangleOf,
  show,
  span,
  yOf,
  zoom,
} from "./view.js";

const GRIP = 5;
const SLOP = 3;
const CURSORS = {
  start: "ew-resize",
  stop: "ew-resize",
  low: "ns-resize",
  high: "ns-resize",
  body: "move",
  ruler: "grab",
};

const canvas = byId("timeline");

export function startPointer() {
  canvas.addEventListener("pointerdown", onDown);
  canvas.addEventListener("pointermove", (event) => {
    if (!event.buttons) canvas.style.cursor = CURSORS[gripAt(pointOf(event))] ?? "crosshair";
  });
  const map = byId("map");
  for (const each of [canvas, map]) each.addEventListener("wheel", onWheel, { passive: false });
  map.addEventListener("pointerdown", (event) => {
    const follow = (moved) => centre((pointOf(moved).x / map.clientWidth) * recording.frames);
    follow(event);
    track(event, follow, () => {});
  });
}

function pointOf(event) {
  const { left, top } = canvas.getBoundingClientRect();
  return { x: event.clientX - left, y: event.clientY - top };
}

function laneAt({ y }) {
  return lanes().find((lane) => y < lane.bottom) ?? lanes().at(-1);
}

function isOver(gap, point) {
  const lane = laneAt(point);
  const box = rectangleOf(gap, lane);
  if (!box || point.x < box.left - GRIP || point.x > box.right + GRIP) return false;
  return point.y < lane.middle || (point.y > box.top - GRIP && point.y < box.bottom + GRIP);
}

// The part of the selected gap that a drag from here would take hold of.
function gripAt(point) {
  if (point.y < RULER) return "ruler";
  const gap = selectedGap();
  if (!gap || !isOver(gap, point)) return null;
  const box = rectangleOf(gap, laneAt(point));
  const inset = Math.min(GRIP, (box.right - box.left) / 4);
  if (point.x < box.left + inset) return "start";
  if (point.x > box.right - inset) return "stop";
  if (gap.band && Math.abs(point.y - box.top) < GRIP) return "high";
  if (gap.band && Math.abs(point.y - box.bottom) < GRIP) return "low";
  return "body";
}

function onDown(event) {
  if (event.button !== 0) return;
  const [from, gap, viewStart] = [pointOf(event), selectedGap(), state.start];
  const grip = gripAt(from);
  const drawsBox = (byId("tool").value === "box") !== event.shiftKey;
  let dragged = false;
  const onMove = (moved) => {
    const to = pointOf(moved);
    dragged ||= Math.hypot(to.x - from.x, to.y - from.y) > SLOP;
    if (!dragged) return;
    if (grip === "ruler") show(viewStart - (to.x - from.x) * framesAPixel(), span());
    else update({ draft: grip ? changed(gap, grip, from, to) : drawn(from, to, drawsBox) });
  };
  track(event, onMove, (finished) => {
    const { draft } = state;
    if (finished && !dragged) click(from);
    if (finished && draft)
      inTurn(() => put(draft).finally(() => state.draft === draft && update({ draft: null })));
    else update({ draft: null });
  });
}

function track(event, onMove, onEnd) {
  const { target } = event;
  const listening = new AbortController();
  const end = (finished) => {
    listening.abort();
    onEnd(finished);
  };
  const options = { signal: listening.signal };
  target.setPointerCapture(event.pointerId);
  target.addEventListener("pointermove", onMove, options);
  target.addEventListener("pointerup", () => end(true), options);
  target.addEventListener("pointercancel", () => end(false), options);
}

// Of the gaps under the pointer, the shortest is the hardest to reach in any other way.
function click(point) {
  const under = point.y < RULER ? [] : state.project.gaps.filter((gap) => isOver(gap, point));
  const [gap] = under.sort((one, other) => one.stop - one.start - (other.stop - other.start));
  if (gap && gap.id !== state.selected) update({ selected: gap.id, heard: null });
  seek(gap ? clamp(frameAt(point.x), gap.start, gap.stop) : frameAt(point.x));
}

function drawn(from, to, drawsBox) {
  const lane = laneAt(from);
  const [start, stop] = ordered(frameAt(from.x), frameAt(to.x), recording.frames);
  const isBox = drawsBox && Math.max(from.y, to.y) > lane.middle;
  const band = isBox ? ordered(hertzAt(from.y, lane), hertzAt(to.y, lane), recording.rate / 2) : null;
  return { start, stop, band, channel: state.channel };
}

function changed(gap, grip, from, to) {
  const lane = laneAt(from);
  const shift = Math.round((to.x - from.x) * framesAPixel());
  const lifted = (hertz) => hertzAt(yOf(hertz, lane) + to.y - from.y, lane);
  if (grip === "start" || grip === "stop") {
    const edges = { ...gap, [grip]: clamp(gap[grip] + shift, 0, recording.frames) };
    const [start, stop] = ordered(edges.start, edges.stop, recording.frames);
    return { ...gap, start, stop };
  }
  const moves = [grip !== "high", grip !== "low"];
  const band =
    gap.band &&
    ordered(...gap.band.map((hertz, n) => (moves[n] ? lifted(hertz) : hertz)), recording.rate / 2);
  const frames = grip === "body" ? clamp(shift, -gap.start, recording.frames - gap.stop) : 0;
  return { ...gap, start: gap.start + frames, stop: gap.stop + frames, band };
}

// Two values in order, at least 1 apart, and none over `most`.
function ordered(one, other, most) {
  const low = Math.min(one, other, most - 1);
  return [low, Math.max(one, other, low + 1)];
}

function onWheel(event) {
  event.preventDefault();
  const [across, down] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? 30 : 1));
  if (event.shiftKey || Math.abs(across) > Math.abs(down)) {
    const frames = (across || down) * framesAPixel();
    show(state.start + Math.sign(frames) * Math.ceil(Math.abs(frames)), span());
  } else {
    // A pinch on a touchpad comes as a wheel with Ctrl, in small steps.
    zoom(2 ** clamp(down / (event.ctrlKey ? 60 : 240), -1, 1), frameAt(pointOf(event).x));
  }
}
