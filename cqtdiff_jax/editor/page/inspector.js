// The selected gap: its times, band and channel, and the method of its next take.

import { byId, fillSelect, setText } from "./dom.js";
import { put, retype } from "./edits.js";
import { Fields } from "./fields.js";
import { channelName } from "./list.js";
import { gapNow, inTurn, isWaiting, recording, selectedGap, state, subscribe, update } from "./store.js";
import { renderTakes } from "./takes.js";
import { formatLength, formatTime } from "./times.js";

export function startInspector() {
  const channels = [...Array(recording.channels).keys()].map((channel) => [channel, channelName(channel)]);
  fillSelect(byId("channel"), [["", recording.channels === 2 ? "both" : "all channels"], ...channels]);
  byId("channel-label").hidden = recording.channels === 1;
  fillSelect(
    byId("method"),
    recording.methods.map((method) => [method, method]),
  );
  byId("method").value = recording.method;
  byId("method").addEventListener("change", () => update({}));
  byId("channel").addEventListener("change", ({ target: { value } }) => {
    const gap = selectedGap();
    inTurn(() => put({ ...(gapNow(gap.id) ?? gap), channel: value === "" ? null : Number(value) }));
  });
  const fields = new Fields(["start", "stop", "low", "high"], retype);
  subscribe(() => render(fields));
}

function render(fields) {
  const gap = selectedGap();
  byId("nothing").hidden = Boolean(gap);
  byId("details").hidden = !gap;
  fields.show(textsOf(gap && state.draft?.id === gap.id ? state.draft : gap));
  if (!gap) return;
  const { start, stop, band, channel } = state.draft?.id === gap.id ? state.draft : gap;
  byId("channel").value = channel ?? "";
  setText(byId("which"), `${band ? "Box" : "Gap"} of ${formatLength(stop - start, recording.rate)}`);
  const others = `${gap.linked} other${gap.linked > 1 ? "s" : ""}`;
  setText(byId("linked"), gap.linked ? `Overlaps ${others}, so a new take is made for them all` : "");
  const hasTake = gap.takes.length > 0 || isWaiting(gap);
  setText(byId("repair"), hasTake ? "Another take" : "Repair");
  byId("repair").classList.toggle("primary", !hasTake);
  renderTakes(gap);
}

function textsOf(gap) {
  if (!gap) return { start: "", stop: "", low: "", high: "" };
  const [start, stop] = [gap.start, gap.stop].map((frame) => formatTime(frame / recording.rate, 6));
  const [low, high] = gap.band ?? [0, recording.rate / 2];
  return { start, stop, low, high };
}
