// Times as people read and type them.

export function formatTime(seconds, decimals) {
  const units = Math.round(seconds * 10 ** decimals);
  const minutes = Math.floor(units / 10 ** decimals / 60);
  const rest = (units / 10 ** decimals - 60 * minutes)
    .toFixed(decimals)
    .padStart(decimals ? decimals + 3 : 2, "0");
  if (minutes < 60) return `${minutes}:${rest}`;
  return `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

export function formatLength(frames, rate) {
  if (frames < rate / 1000) return `${frames} sample${frames === 1 ? "" : "s"}`;
  const milliseconds = Number(((1000 * frames) / rate).toPrecision(3));
  return milliseconds < 1000 ? `${milliseconds} ms` : `${(frames / rate).toFixed(2)} s`;
}

export function formatHertz(hertz) {
  return hertz < 1000 ? `${Math.round(hertz)} Hz` : `${Number((hertz / 1000).toPrecision(3))} kHz`;
}

// Frames from "83.5", "1:23,5", "0:01:23.5", "250 ms" or "4410 samples".
export function parseTime(text, rate) {
  const match = /^(?:(?:(\d+):)?(\d+):)?(\d+\.?\d*|\.\d+) *(s|ms|samples?)?$/i.exec(
    text.trim().replace(",", "."),
  );
  const unit = match?.[4]?.toLowerCase() ?? "s";
  if (!match || (match[2] && unit !== "s")) {
    throw new Error(`"${text}" is not a time. Type it as 83.5, 1:23.5, 250 ms or 4410 samples.`);
  }
  const value = 3600 * (match[1] ?? 0) + 60 * (match[2] ?? 0) + Number(match[3]);
  return Math.round(value * ({ s: rate, ms: rate / 1000 }[unit] ?? 1));
}

export function parseHertz(text) {
  const match = /^(\d+\.?\d*) *(k?)(?:hz)?$/i.exec(text.trim());
  if (!match) throw new Error(`"${text}" is not a frequency. Type it as 440 or 2.5k.`);
  return Number(match[1]) * (match[2] ? 1000 : 1);
}
