// Times as people read them.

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
