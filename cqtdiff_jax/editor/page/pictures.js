// Fetches the waveform and spectrogram of the view. Until they come, the timeline stretches the last ones.

import { get } from "./api.js";
import { complain, hearing, recording, state } from "./store.js";

const RANGE_DB = 84;
const HEADROOM_DB = 8;
const RETRY_MS = 150;
const WIDEST = 4096;
// From silence to the loudest, with lightness that only rises.
const COLOURS = [
  [6, 7, 18],
  [24, 22, 74],
  [82, 32, 122],
  [160, 48, 112],
  [224, 92, 66],
  [250, 170, 60],
  [255, 246, 190],
];

export class Pictures {
  latest = null;
  #asked = "";
  #busy = false;

  constructor(onArrival) {
    this.onArrival = onArrival;
  }

  // One request runs at a time, so a quick zoom skips the steps between.
  async want(view, width) {
    this.wanted = { ...view, width: Math.min(Math.max(width, 1), WIDEST) };
    const query = this.wanted;
    if (this.#busy || JSON.stringify(query) === this.#asked) return;
    this.#busy = true;
    this.#asked = JSON.stringify(query);
    try {
      const picture = await fetchPicture(query);
      this.latest = { ...picture, query: this.#asked };
      if (!picture.complete) setTimeout(() => this.#again(), RETRY_MS);
    } catch (error) {
      complain(error);
    }
    this.#busy = false;
    this.onArrival();
  }

  get current() {
    return Boolean(this.latest?.complete) && this.latest.query === JSON.stringify(this.wanted);
  }

  #again() {
    this.#asked = "";
    this.onArrival();
  }
}

export function viewQuery() {
  return { start: state.start, stop: state.stop, ...hearing() };
}

async function fetchPicture(query) {
  const response = await get("picture", query);
  const { lanes, pixels, columns, rows, complete, peak } = JSON.parse(response.headers.get("X-Picture"));
  const data = await response.arrayBuffer();
  const peaks = new Float32Array(data, 0, 2 * lanes * pixels);
  const highest = peaks.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const palette = paletteFor(Math.max(peak, highest));
  const pictures = [...Array(lanes).keys()].map((lane) => {
    const levels = new Uint8Array(data, peaks.byteLength + lane * columns * rows, columns * rows);
    const [lows, highs] = [0, 1].map((n) =>
      peaks.subarray((2 * lane + n) * pixels, (2 * lane + n + 1) * pixels),
    );
    return { lows, highs, image: imageOf(levels, columns, rows, palette) };
  });
  return { start: query.start, stop: query.stop, channel: query.channel, lanes: pictures, highest, complete };
}

// The colours follow the recording's peak, so a quiet one is as clear as a loud one.
function paletteFor(peak) {
  const top = 20 * Math.log10(Math.max(peak, 1e-3)) - HEADROOM_DB;
  const palette = new Uint8ClampedArray(4 * 256);
  for (let level = 0; level < 256; level++) {
    const share = Math.min(Math.max(1 + ((level - 255) / recording.stepsADb - top) / RANGE_DB, 0), 0.9999);
    const place = share * (COLOURS.length - 1);
    const [below, above] = COLOURS.slice(Math.floor(place));
    palette.set([...below.map((value, n) => value + (above[n] - value) * (place % 1)), 255], 4 * level);
  }
  return new Uint32Array(palette.buffer);
}

function imageOf(levels, columns, rows, palette) {
  const image = new ImageData(columns, rows);
  const pixels = new Uint32Array(image.data.buffer);
  for (let column = 0; column < columns; column++) {
    for (let row = 0; row < rows; row++) {
      pixels[(rows - 1 - row) * columns + column] = palette[levels[column * rows + row]];
    }
  }
  const canvas = new OffscreenCanvas(columns, rows);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
