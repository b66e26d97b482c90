// Starts the page, and keeps its header, toolbar and footer up to date.

import { goTo } from "./actions.js";
import { byId, fillSelect, setText } from "./dom.js";
import { listenTo, startInspector } from "./inspector.js";
import { startKeys } from "./keys.js";
import { channelName, startList } from "./list.js";
import { position } from "./player.js";
import { startPointer } from "./pointer.js";
import { inTurn, recording, refresh, state, subscribe, update } from "./store.js";
import { startTimeline } from "./timeline.js";
import { formatTime, parseTime } from "./times.js";
import { MOST_LANES } from "./view.js";

const CLOCK_MS = 80;
const REMEMBERED = ["start", "stop", "cursor", "selected", "channel", "looping"];
const outputName = recording.output.split(/[\\/]/).at(-1);

function describeRecording() {
  const { name, rate, channels, frames, format } = recording;
  const layout = ["mono", "stereo"][channels - 1] ?? `${channels} channels`;
  document.title = `${name} · cqtdiff`;
  setText(byId("name"), name);
  setText(byId("facts"), [formatTime(frames / rate, 1), `${rate / 1000} kHz`, layout, format].join(" · "));
  setText(byId("project"), recording.project);
  setText(byId("output"), recording.output);
  byId("saved").title = recording.output;

  const each = [...Array(channels).keys()].map((channel) => [channel, channelName(channel)]);
  fillSelect(byId("lanes"), channels > MOST_LANES ? each : [["", "all channels"], ...each]);
  state.channel = channels > MOST_LANES ? 0 : null;
  byId("lanes-label").hidden = channels === 1;
  byId("lanes").addEventListener("change", ({ target: { value } }) => update({ channel: value === "" ? null : Number(value) }));
}

function render() {
  setText(byId("saved"), state.project.saved ? `Saved as ${outputName}` : `Not yet saved as ${outputName}`);
  setText(byId("play"), state.playing ? "Stop" : "Play");
  document.querySelector("[data-do=loop]").ariaPressed = String(state.looping);
  document.querySelector("[data-do=repairAll]").title = `Repair all gaps that have no take, with ${byId("method").value} (Shift+R)`;
  byId("lanes").value = state.channel ?? "";
  setText(byId("message"), state.message.text);
  byId("message").className = state.message.kind;
  renderClock();

  const [errand, ...others] = state.errands;
  byId("work").hidden = !errand;
  if (!errand) return;
  const waiting = others.length ? ` (${others.length} more to do)` : "";
  const isStarting = errand.label === "Repairing" && errand.share === 0;
  setText(byId("errand"), isStarting ? "Getting ready to repair, which is slow the first time" : errand.label + waiting);
  if (errand.share > 0) byId("progress").value = errand.share;
  else byId("progress").removeAttribute("value");
}

function renderClock() {
  if (document.activeElement !== byId("clock")) byId("clock").value = formatTime(position() / recording.rate, 3);
}

// A reload keeps the view. The key holds the token, so no other recording inherits it.
function rememberView() {
  Object.assign(state, JSON.parse(sessionStorage.getItem(location.pathname)));
  addEventListener("pagehide", () => sessionStorage.setItem(location.pathname, JSON.stringify(state, REMEMBERED)));
}

describeRecording();
rememberView();
subscribe(render);
for (const start of [startKeys, startPointer, startList, startInspector, startTimeline]) start();
listenTo(byId("clock"), (text) => goTo(parseTime(text, recording.rate)));
setInterval(() => state.playing && renderClock(), CLOCK_MS);
byId("timeline").focus({ focusVisible: false });
inTurn(refresh);
