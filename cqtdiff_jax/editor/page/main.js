// Starts the page, and keeps its header, toolbar and footer up to date.

import { ACTIONS, goTo } from "./actions.js";
import { byId, fillSelect, setText } from "./dom.js";
import { listenTo, startInspector } from "./inspector.js";
import { startKeys } from "./keys.js";
import { channelName, startList } from "./list.js";
import { position } from "./player.js";
import { startPointer } from "./pointer.js";
import { heardTake, inTurn, recording, refresh, selectedGap, state, subscribe, update } from "./store.js";
import { startTimeline } from "./timeline.js";
import { formatTime, parseTime } from "./times.js";
import { MOST_LANES } from "./view.js";

const CLOCK_MS = 80;
const PATIENCE_MS = 3000;
const REMEMBERED = ["start", "stop", "cursor", "selected", "channel", "looping", "said"];
const outputName = recording.output.split(/[\\/]/).at(-1);
let lastProgress = 0;

function describeRecording() {
  const { name, rate, channels, frames, format } = recording;
  const layout = ["mono", "stereo"][channels - 1] ?? `${channels} channels`;
  document.title = `${name} · cqtdiff`;
  setText(byId("name"), name);
  const facts = [recording.track, formatTime(frames / rate, 1), `${rate / 1000} kHz`, layout, format];
  setText(byId("facts"), facts.filter(Boolean).join(" · "));
  setText(byId("project"), recording.project);
  setText(byId("output"), recording.output);
  byId("saved").title = recording.output;

  const every = recording.findable.join(",");
  const finds = new Set(["", ...recording.findable, recording.find, every]);
  const nameOf = (find) =>
    find === every ? "every kind" : ["dropouts", ...find.split(",")].filter(Boolean).join(", ");
  fillSelect(
    byId("find"),
    [...finds].map((find) => [find, nameOf(find)]),
  );
  byId("find").value = recording.find;

  const each = [...Array(channels).keys()].map((channel) => [channel, channelName(channel)]);
  fillSelect(byId("lanes"), channels > MOST_LANES ? each : [["", "all channels"], ...each]);
  state.channel = channels > MOST_LANES ? 0 : null;
  byId("lanes-label").hidden = channels === 1;
  byId("lanes").addEventListener("change", ({ target: { value } }) =>
    update({ channel: value === "" ? null : Number(value) }),
  );
}

function render() {
  setText(byId("saved"), state.project.saved ? `Saved as ${outputName}` : `Not yet saved as ${outputName}`);
  setText(byId("play"), state.playing ? "Stop" : "Play");
  document.querySelector("[data-do=loop]").ariaPressed = String(state.looping);
  document.querySelector("[data-do=repairAll]").title =
    `Repair all gaps that have no take, with ${byId("method").value} (Shift+R)`;
  byId("lanes").value = state.channel ?? "";
  const { kind, text } = state.message ?? { kind: "hint", text: hint() };
  setText(byId("message"), text);
  byId("message").className = kind;
  byId("repair-all").classList.toggle("primary", !selectedGap() && ACTIONS.repairAll.can());
  renderClock();

  const [errand, ...others] = state.errands;
  byId("work").hidden = !errand;
  if (!errand || errand.share > 0) lastProgress = performance.now();
  if (!errand) return;
  const waiting = others.length ? ` (${others.length} more to do)` : "";
  const isStarting = errand.label === "Repairing" && performance.now() - lastProgress > PATIENCE_MS;
  setText(
    byId("errand"),
    isStarting ? "Getting ready to repair, which is slow the first time" : errand.label + waiting,
  );
  if (errand.share > 0) byId("progress").value = errand.share;
  else byId("progress").removeAttribute("value");
}

// The next step, for someone who is new here. It also says when what is heard is not what would be saved.
function hint() {
  const gap = selectedGap();
  if (!gap) return "Space plays. The wheel zooms, and ? lists the keys.";
  if (!gap.takes.length)
    return "Space plays around the gap, and R repairs it. Drag its edges if they miss any damage.";
  const [heard, kept] = [heardTake(gap), gap.keep].map(
    (id) => gap.takes.findIndex((take) => take.id === id) + 1,
  );
  const name = (place) => (place ? `take ${place}` : "the original");
  if (heard === kept)
    return "Space plays. Digits switch between the takes as it plays, and ↓ goes to the next gap.";
  return `You hear ${name(heard)}, but Save would write ${name(kept)}. Enter keeps ${name(heard)}.`;
}

function renderClock() {
  if (document.activeElement !== byId("clock"))
    byId("clock").value = formatTime(position() / recording.rate, 3);
}

// A reload keeps the view. The key holds the token, so no other recording inherits it.
function rememberView() {
  Object.assign(state, JSON.parse(sessionStorage.getItem(location.pathname)));
  addEventListener("pagehide", () =>
    sessionStorage.setItem(location.pathname, JSON.stringify(state, REMEMBERED)),
  );
}

describeRecording();
rememberView();
subscribe(render);
for (const start of [startKeys, startPointer, startList, startInspector, startTimeline]) start();
listenTo(byId("clock"), (text) => goTo(parseTime(text, recording.rate)));
setInterval(() => state.playing && renderClock(), CLOCK_MS);
byId("timeline").focus({ focusVisible: false });
inTurn(refresh);
