// What a drag on the timeline would make of a gap. Along an axis on which it only slips, it changes nothing.

import { recording } from "./store.js";
import { clamp, frameAt, framesAPixel, hertzAt, laneAt, lanes, octaves, rectangleOf, yOf } from "./view.js";

// In pixels: how far a hand slips in a click, and how far an edge can be missed.
export const SLIP = 8;
const GRIP = 5;

// The part of a gap that is under the pointer, or null. A thin gap's edges give way to its body.
export function partAt(gap, point) {
  const lane = laneAt(point.y);
  const box = rectangleOf(gap, lane);
  if (!box) return null;
  const across = partAlong(point.x, box.left, box.right, "start", "stop");
  const down =
    gap.band && point.y >= lane.middle ? partAlong(point.y, box.top, box.bottom, "high", "low") : "body";
  return across && down && (across === "body" ? down : across);
}

function partAlong(place, from, to, first, last) {
  const inset = Math.min(GRIP, (to - from - SLIP) / 2);
  const reach = GRIP + Math.max(-inset, 0);
  if (place < from - reach || place > to + reach) return null;
  if (place < from + inset) return first;
  return place > to - inset ? last : "body";
}

// A new gap, in the channel of its lane, or in all if the drag crosses into another lane.
export function drawn(from, to, drawsBox) {
  if (Math.abs(to.x - from.x) < SLIP) return null;
  const [start, stop] = ordered(frameAt(from.x), frameAt(to.x), recording.frames);
  const [first, under] = [laneAt(from.y), laneAt(to.y)];
  const isBox = drawsBox && (from.y >= first.middle || to.y >= under.middle);
  // A box that runs off its spectrogram stays in its lane until it reaches the next one.
  const last = isBox && to.y < under.middle && under.channel === first.channel + 1 ? first : under;
  const channel = first.channel === last.channel && recording.channels > 1 ? first.channel : null;
  return { start, stop, channel, band: isBox ? bandBetween(from.y, first, to.y, last) : null };
}

// Each end is read in its own lane. A level drag, as along a whistle, gets a height that can be seen.
function bandBetween(y, lane, otherY, otherLane) {
  const ends = [hertzAt(y, lane), hertzAt(otherY, otherLane)];
  const [one, other] = ends.map((hertz) => yOf(hertz, lane));
  if (Math.abs(one - other) >= SLIP) return ordered(...ends, recording.rate / 2);
  const middle = clamp((one + other) / 2, lane.middle + SLIP / 2, lane.bottom - SLIP / 2);
  return [hertzAt(middle + SLIP / 2, lane), hertzAt(middle - SLIP / 2, lane)];
}

// `moved` says along which axes the pointer has by now gone further than a slip.
export function changed(gap, part, from, to, moved) {
  const lane = laneAt(from.y);
  const [shift, lift] = [
    moved.x ? Math.round((to.x - from.x) * framesAPixel()) : 0,
    moved.y ? from.y - to.y : 0,
  ];
  if (part === "start" || part === "stop") {
    if (!moved.x) return null;
    const edges = { ...gap, [part]: clamp(gap[part] + shift, 0, recording.frames) };
    const [start, stop] = ordered(edges.start, edges.stop, recording.frames);
    return { ...gap, start, stop };
  }
  if (part !== "body") return moved.y ? { ...gap, band: resized(gap.band, part, lift, lane) } : null;
  const lifts = moved.y && gap.band && from.y >= lane.middle;
  if (!moved.x && !lifts) return null;
  const frames = clamp(shift, -gap.start, recording.frames - gap.stop);
  const band = lifts ? lifted(gap.band, lift) : gap.band;
  return { ...gap, start: gap.start + frames, stop: gap.stop + frames, band };
}

// An edge stops short of the other one.
function resized([low, high], part, lift, lane) {
  const [bottom, top] = [yOf(low, lane), yOf(high, lane)];
  const least = Math.min(bottom - top, SLIP / 2);
  if (part === "high")
    return ordered(low, hertzAt(Math.min(top - lift, bottom - least), lane) || high, Infinity);
  return ordered(hertzAt(Math.max(bottom - lift, top + least), lane), high, Infinity);
}

// A box keeps its height in octaves, and stops at the ends of its lane.
function lifted([low, high], lift) {
  const [{ middle, bottom }] = lanes();
  const least = Math.min(recording.lowestHz / (low || high / 2), 1);
  const factor = clamp(2 ** ((octaves() * lift) / (bottom - middle)), least, recording.rate / 2 / high);
  return ordered(Math.round(low * factor), Math.floor(high * factor + 1e-6), recording.rate / 2);
}

// Two values in order, at least 1 apart, and none over `most`.
function ordered(one, other, most) {
  const low = Math.min(one, other, most - 1);
  return [low, Math.max(one, other, low + 1)];
}
