// The mouse, pen or finger on the timeline and on the strip above it.

import { byId } from "./dom.js";
import { changed, drawn, partAt, SLIP } from "./drags.js";
import { put } from "./edits.js";
import { seek, select } from "./selection.js";
import { gapNow, inTurn, recording, selectedGap, state, update } from "./store.js";
import { centre, clamp, frameAt, framesAPixel, laneAt, RULER, show, span, zoom } from "./view.js";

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
    if (!event.buttons) canvas.style.cursor = CURSORS[gripAt(pointOf(event), event)] ?? "crosshair";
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

// The part of the selected gap that a drag from here would take hold of. One with Shift always draws.
function gripAt(point, { shiftKey }) {
  if (point.y < RULER) return "ruler";
  const gap = selectedGap();
  const part = gap && !shiftKey ? partAt(gap, point) : null;
  const drawsBoxInGap = byId("tool").value === "box" && !gap?.band && point.y >= laneAt(point.y).middle;
  return part === "body" && drawsBoxInGap ? null : part;
}

function onDown(event) {
  if (event.button !== 0) return;
  const [from, gap, viewStart] = [pointOf(event), selectedGap(), state.start];
  const grip = gripAt(from, event);
  const drawsBox = (byId("tool").value === "box") !== event.shiftKey;
  const moved = { x: false, y: false };
  let draft = null;
  const onMove = (move) => {
    const to = pointOf(move);
    for (const axis of ["x", "y"]) moved[axis] ||= Math.abs(to[axis] - from[axis]) >= SLIP;
    if (grip === "ruler") return moved.x && show(viewStart - (to.x - from.x) * framesAPixel(), span());
    draft = grip ? changed(gapNow(gap.id) ?? gap, grip, from, to, moved) : drawn(from, to, drawsBox);
    update({ draft });
  };
  track(event, onMove, (finished) => {
    if (finished && draft)
      return inTurn(() => put(draft).finally(() => state.draft === draft && update({ draft: null })));
    if (finished && !moved.x) click(from);
    update({ draft: null });
  });
}

// Escape ends a drag, and does nothing else.
function track(event, onMove, onEnd) {
  const { target } = event;
  const listening = new AbortController();
  const end = (finished) => {
    listening.abort();
    onEnd(finished);
  };
  const onKey = (pressed) => {
    if (pressed.key !== "Escape") return;
    pressed.stopPropagation();
    end(false);
  };
  const options = { signal: listening.signal };
  target.setPointerCapture(event.pointerId);
  target.addEventListener("pointermove", onMove, options);
  target.addEventListener("pointerup", () => end(true), options);
  target.addEventListener("pointercancel", () => end(false), options);
  addEventListener("keydown", onKey, { ...options, capture: true });
}

// Of the gaps under the pointer, the shortest is the hardest to reach in any other way. The click waits its
// turn, as a key that was pressed before it is for the gap that was selected then.
function click(point) {
  const under = point.y < RULER ? [] : state.project.gaps.filter((gap) => partAt(gap, point));
  const [shortest] = under.sort((one, other) => one.stop - one.start - (other.stop - other.start));
  const frame = frameAt(point.x);
  inTurn(() => {
    const gap = gapNow(shortest?.id);
    const isNew = gap && gap.id !== state.selected;
    if (gap) select(gap);
    seek(isNew ? clamp(frame, gap.start, gap.stop) : frame);
  });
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
