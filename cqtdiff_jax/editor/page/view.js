// Which part of the recording is shown, and where it lies on the timeline.

import { byId } from "./dom.js";
import { recording, state, update } from "./store.js";

export const RULER = 22;
export const MOST_LANES = 8;
const FEWEST_FRAMES = 24;
const WAVE_SHARE = 0.3;
// In a view this short a spectrogram has little to say, so the waveform takes its room.
const CLOSE_SECONDS = 0.03;

const canvas = byId("timeline");

export const octaves = () => Math.log2(recording.rate / 2 / recording.lowestHz);
export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
export const span = () => state.stop - state.start;
export const framesAPixel = () => span() / canvas.clientWidth;
export const xOf = (frame) => (frame - state.start) / framesAPixel();
export const frameAt = (x) => clamp(Math.round(state.start + x * framesAPixel()), 0, recording.frames);

// Each shown channel has a waveform from `top` to `middle`, and a spectrogram from there to `bottom`.
export function lanes() {
  const channels = state.channel === null ? [...Array(recording.channels).keys()] : [state.channel];
  const height = (canvas.clientHeight - RULER) / channels.length;
  const wave = span() < CLOSE_SECONDS * recording.rate ? 1 - WAVE_SHARE : WAVE_SHARE;
  return channels.map((channel, index) => {
    const [top, middle, bottom] = [0, wave, 1].map((share) => Math.round(RULER + (index + share) * height));
    return { channel, top, middle, bottom };
  });
}

export function laneAt(y) {
  return lanes().find((lane) => y < lane.bottom) ?? lanes().at(-1);
}

export function yOf(hertz, lane) {
  const share = Math.log2(Math.max(hertz / recording.lowestHz, 1)) / octaves();
  return lane.bottom - share * (lane.bottom - lane.middle);
}

export function hertzAt(y, lane) {
  const share = (lane.bottom - y) / (lane.bottom - lane.middle);
  const hertz = Math.round(recording.lowestHz * 2 ** (share * octaves()));
  return share <= 0 ? 0 : Math.min(hertz, recording.rate / 2);
}

// A gap's rectangle in one lane, or null if it is in another channel.
export function rectangleOf(gap, lane) {
  if (gap.channel !== null && gap.channel !== lane.channel) return null;
  const [bottom, top] = gap.band ? gap.band.map((hertz) => yOf(hertz, lane)) : [lane.bottom, lane.top];
  return { left: xOf(gap.start), right: xOf(gap.stop), top, bottom };
}

export function show(start, frames) {
  const length = clamp(Math.round(frames), Math.min(FEWEST_FRAMES, recording.frames), recording.frames);
  const first = clamp(Math.round(start), 0, recording.frames - length);
  update({ start: first, stop: first + length });
}

// The frame `around` stays where it is on the screen.
export function zoom(factor, around) {
  const frames = Math.max(span() * factor, FEWEST_FRAMES);
  show(around - ((around - state.start) * frames) / span(), frames);
}

export function centre(frame, frames = span()) {
  show(frame - frames / 2, frames);
}

export function zoomTo(gap) {
  const length = gap.stop - gap.start;
  showChannelOf(gap);
  centre((gap.start + gap.stop) / 2, Math.max(Math.min(40 * length, 2.5 * recording.rate), 3 * length, 200));
}

// Scrolls to a gap if it must, and zooms if the gap would be too small to see or too large to fit.
export function reveal(gap) {
  const length = gap.stop - gap.start;
  showChannelOf(gap);
  if (length < 6 * framesAPixel() || length > span()) zoomTo(gap);
  else if (gap.start < state.start || gap.stop > state.stop) centre((gap.start + gap.stop) / 2);
}

// Leaves the view alone if any of the gap is in it.
export function bringIntoView(gap) {
  showChannelOf(gap);
  if (gap.stop <= state.start || gap.start >= state.stop) reveal(gap);
}

function showChannelOf({ channel }) {
  if (channel !== null && state.channel !== null && channel !== state.channel) update({ channel });
}
