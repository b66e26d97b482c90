// Draws the timeline, and the strip above it that shows the whole recording.

import { byId, prepareCanvas } from "./dom.js";
import { Pictures, viewQuery } from "./pictures.js";
import { loopSpan, position } from "./player.js";
import { heardTake, hearing, recording, selectedGap, state, statusOf, subscribe } from "./store.js";
import { formatHertz, formatTime } from "./times.js";
import { framesAPixel, lanes, RULER, rectangleOf, show, span, xOf, yOf } from "./view.js";

// The spectrogram is dark in both themes, so marks on it take the dark theme's colours.
const ON_SPECTROGRAM = {
  open: "#ffd9a8",
  lost: "#ffd9a8",
  done: "#5cf0b4",
  left: "#c4cad6",
  donor: "#e3c6ff",
  text: "#ffffff",
};
const MOST_OUTLINES = 100;
const TICK_SECONDS = [1e-5, 1e-4, 1e-3, 0.01, 0.1]
  .flatMap((unit) => [unit, 2 * unit, 5 * unit])
  .concat(1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400);

const canvas = byId("timeline");
const pictures = new Pictures(redraw);
const whole = new Pictures(redraw);
let due = false;
let drawn = "";
let moving = false;
let followed = false;

export function startTimeline() {
  subscribe(() => {
    const { start, stop, cursor, selected, draft, playing, donor } = state;
    const key = JSON.stringify([start, stop, cursor, selected, draft, loopSpan(), playing, donor, hearing()]);
    if (key !== drawn) redraw();
    drawn = key;
  });
  new ResizeObserver(redraw).observe(canvas);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
}

function redraw() {
  canvas.ariaBusy = "true";
  if (due) return;
  due = true;
  requestAnimationFrame(() => {
    due = false;
    if (!moving) movePlayhead();
    pictures.want(viewQuery(), canvas.clientWidth);
    if (pictures.latest)
      whole.want({ start: 0, stop: recording.frames, channel: state.channel }, canvas.clientWidth);
    drawTimeline(prepareCanvas(canvas));
    drawMap(prepareCanvas(byId("map")));
    canvas.ariaBusy = String(due || !pictures.current);
  });
}

// It is no part of the canvas, so playing draws nothing. The page turns when it leaves the view, unless
// the user has looked elsewhere.
function movePlayhead() {
  const frame = position();
  moving = state.playing;
  byId("playhead").hidden = !moving;
  byId("playhead").style.transform = `translateX(${Math.round(xOf(frame))}px)`;
  if (moving) requestAnimationFrame(movePlayhead);
  const free = state.playing && !loopSpan() && !state.draft && span() > recording.rate / 2;
  if (free && followed && frame >= state.stop) show(frame, span());
  followed = frame >= state.start && frame < state.stop;
}

function drawTimeline(surface) {
  const { context, height, colour } = surface;
  const picture = pictures.latest?.channel === state.channel ? pictures.latest : null;
  for (const [index, lane] of lanes().entries()) {
    drawLane(surface, lane, picture, picture?.lanes[index]);
    drawGaps(surface, lane);
  }
  drawRuler(surface);
  const x = Math.round(xOf(state.cursor));
  context.fillStyle = colour("text");
  context.fillRect(x, 0, 1, height);
  context.fillStyle = ON_SPECTROGRAM.text;
  for (const lane of lanes()) context.fillRect(x, lane.middle, 1, lane.bottom - lane.middle);
}

function drawLane(surface, lane, picture, own) {
  const { context, width, colour } = surface;
  context.fillStyle = "#060712";
  context.fillRect(0, lane.middle, width, lane.bottom - lane.middle);
  context.fillStyle = colour("line");
  context.fillRect(0, Math.round((lane.top + lane.middle) / 2), width, 1);
  const name = recording.channels === 2 ? ["Left", "Right"][lane.channel] : `Channel ${lane.channel + 1}`;
  const facts = recording.channels > 1 ? [name] : [];
  if (own) {
    const [left, right] = [xOf(picture.start), xOf(picture.stop)];
    context.drawImage(own.image, left, lane.middle, right - left, lane.bottom - lane.middle);
    const fullScale = 2 ** (Math.ceil(2 * Math.log2(Math.max(picture.highest, 2 ** -12))) / 2);
    drawWave(surface, lane, own, left, right, fullScale);
    facts.push(`top is ${Math.round(20 * Math.log10(fullScale))} dBFS`);
  }
  tag(context, facts.join(" · "), 2, lane.top + 8, colour("dim"), colour("panel"));
  let above = lane.middle - 8;
  for (const hertz of [100000, 30000, 10000, 3000, 1000, 300, 100]) {
    const y = yOf(hertz, lane);
    if (y - above < 15 || y > lane.bottom - 7) continue;
    tag(context, formatHertz(hertz), 2, y, "#fff", "#0009");
    above = y;
  }
}

function drawWave({ context, width, colour }, lane, { lows, highs }, left, right, fullScale) {
  const step = (right - left) / lows.length;
  const y = (value) =>
    (lane.top + lane.middle) / 2 - (value / fullScale) * ((lane.middle - lane.top) / 2 - 2);
  const first = Math.max(Math.floor(-left / step) - 1, 0);
  const last = Math.min(Math.ceil((width - left) / step) + 1, lows.length);
  context.fillStyle = context.strokeStyle = colour("wave");
  context.lineWidth = 1;
  context.beginPath();
  for (let n = first; n < last; n++) context.lineTo(left + (n + 0.5) * step, y(highs[n]));
  for (let n = last - 1; n >= first; n--) context.lineTo(left + (n + 0.5) * step, y(lows[n]));
  context.fill();
  context.stroke();
  if (framesAPixel() > 1 / 6) return;
  for (let n = first; n < last; n++) context.fillRect(left + (n + 0.5) * step - 2, y(highs[n]) - 2, 4, 4);
}

function drawGaps(surface, lane) {
  const { draft, project, selected } = state;
  const gaps = project.gaps.filter((gap) => gap.stop >= state.start && gap.start <= state.stop);
  // Outlines of so many would hide the picture, so each gets a tick above the waveform.
  const ticks = gaps.length > MOST_OUTLINES ? { ...lane, middle: lane.top + 4, bottom: lane.top + 4 } : lane;
  for (const gap of gaps) {
    const isSelected = gap.id === selected;
    if (gap.id !== draft?.id) drawGap(surface, isSelected ? lane : ticks, gap, statusOf(gap), isSelected);
  }
  if (draft) drawGap(surface, lane, draft, "open", true);
  const donor = outlinedDonor();
  if (donor) drawGap(surface, lane, { ...donor, channel: null }, "donor", false);
}

function drawGap({ context, colour }, lane, gap, status, selected) {
  const box = rectangleOf(gap, lane);
  if (!box) return;
  const [left, width] = [Math.round(box.left), Math.max(Math.round(box.right) - Math.round(box.left), 1)];
  const [top, edge] = [Math.max(box.top, lane.middle), selected ? 2 : 1];
  context.fillStyle = colour(status);
  context.globalAlpha = selected ? 0.22 : 0.14;
  context.fillRect(left, lane.top, width, lane.middle - lane.top);
  context.globalAlpha = 1;
  // The lines lie outside the gap, so that they hide none of it.
  const sides = [left - edge, left + width];
  if (!gap.band) for (const x of sides) context.fillRect(x, lane.top, edge, lane.middle - lane.top);
  context.fillStyle = ON_SPECTROGRAM[status];
  for (const x of sides) context.fillRect(x, top, edge, box.bottom - top);
  if (gap.band)
    for (const y of [top - edge, box.bottom]) context.fillRect(left - edge, y, width + 2 * edge, edge);
}

function drawRuler({ context, width, colour }) {
  const loop = loopSpan();
  context.fillStyle = colour("tint");
  if (loop) context.fillRect(xOf(loop.start), 0, xOf(loop.stop) - xOf(loop.start), RULER);
  const tick = TICK_SECONDS.find((seconds) => (seconds * recording.rate) / framesAPixel() >= 96) ?? Infinity;
  const decimals = Math.max(Math.ceil(-Math.log10(tick) - 1e-9), 0);
  context.fillStyle = colour("dim");
  for (let n = Math.floor(state.start / recording.rate / tick); n * tick * recording.rate < state.stop; n++) {
    const x = Math.round(xOf(n * tick * recording.rate));
    context.fillRect(x, 6, 1, RULER - 6);
    context.fillText(formatTime(n * tick, decimals), x + 4, RULER / 2);
  }
  context.fillStyle = colour("line");
  context.fillRect(0, RULER - 1, width, 1);
  const gap = selectedGap();
  if (gap?.takes.length && !state.draft) {
    const place = gap.takes.findIndex((take) => take.id === heardTake(gap));
    const text = place < 0 ? "Original" : `Take ${place + 1}`;
    tag(context, text, xOf(gap.stop) + 4, RULER + 9, colour("on-accent"), colour("accent"));
  }
  const donor = outlinedDonor();
  if (donor) tag(context, "Donor", xOf(donor.stop) + 3, RULER + 9, colour("panel"), colour("donor"));
}

function drawMap({ context, width, height, colour }) {
  const x = (frame) => (frame / recording.frames) * width;
  const mark = ({ start, stop }, least) => [
    Math.min(x(start), width - least),
    0,
    Math.max(x(stop - start), least),
    height,
  ];
  context.fillStyle = colour("tint");
  context.fillRect(...mark(state, 4));
  context.globalAlpha = 0.55;
  for (const own of whole.latest?.lanes ?? []) {
    context.fillStyle = colour("wave");
    const [step, scale] = [width / own.highs.length, height / 2 / (whole.latest.highest || 1)];
    context.beginPath();
    for (const [n, high] of own.highs.entries()) context.lineTo(n * step, height / 2 - high * scale);
    for (let n = own.lows.length - 1; n >= 0; n--) context.lineTo(n * step, height / 2 - own.lows[n] * scale);
    context.fill();
  }
  const { gaps } = state.project;
  for (const gap of gaps) {
    const [left, top, breadth] = mark(gap, 2);
    context.globalAlpha = breadth > 6 ? 0.45 : 0.9;
    context.fillStyle = colour(statusOf(gap));
    context.fillRect(left, top, breadth, gaps.length > MOST_OUTLINES ? 6 : height);
  }
  context.globalAlpha = 0.6;
  context.fillStyle = colour("donor");
  for (const donor of shownDonors()) context.fillRect(...mark(donor, 3).with(1, height - 6));
  context.globalAlpha = 1;
  context.strokeStyle = colour("accent");
  context.lineWidth = 2;
  context.strokeRect(...mark(state, 4));
  context.fillStyle = colour("text");
  context.fillRect(x(state.cursor), 0, 1, height);
}

// Those of the take that is heard, if they are from this recording.
function shownDonors() {
  const gap = selectedGap();
  return gap?.takes.find((take) => take.id === heardTake(gap))?.donors.filter((donor) => !donor.file) ?? [];
}

// Many overlap, so the timeline has one: that which was clicked, or else the best.
function outlinedDonor() {
  return shownDonors().find((donor) => donor.start === state.donor) ?? shownDonors()[0];
}

function tag(context, text, x, y, ink, paper) {
  if (!text) return;
  context.fillStyle = paper;
  context.beginPath();
  context.roundRect(x, y - 7, context.measureText(text).width + 8, 14, 3);
  context.fill();
  context.fillStyle = ink;
  context.fillText(text, x + 4, y + 0.5);
}
