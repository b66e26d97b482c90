// Starts the page, and keeps its header, toolbar and footer up to date.

import { ACTIONS } from "./actions.js";
import { get } from "./api.js";
import { byId, fillSelect, setText } from "./dom.js";
import { Fields } from "./fields.js";
import { startInspector } from "./inspector.js";
import { startKeys } from "./keys.js";
import { channelName, startList } from "./list.js";
import { position } from "./player.js";
import { startPointer } from "./pointer.js";
import { goTo } from "./selection.js";
import {
  heardTake,
  inTurn,
  load,
  recording,
  refresh,
  selectedGap,
  state,
  subscribe,
  update,
} from "./store.js";
import { startTimeline } from "./timeline.js";
import { formatTime } from "./times.js";
import { MOST_LANES } from "./view.js";

const CLOCK_MS = 80;
const PATIENCE_MS = 3000;
const REMEMBERED = ["start", "stop", "cursor", "selected", "channel", "looping", "said"];
const clock = new Fields(["clock"], async (_, { clock: time }) => {
  const { frame } = await (await get("frame", { time })).json();
  state.message = null;
  goTo(frame);
});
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
  byId("find").addEventListener("change", () => update({}));
  const levels = new Set([...Array(recording.mostSensitivity + 1).keys(), recording.sensitivity]);
  fillSelect(
    byId("sensitivity"),
    [...levels].sort((one, other) => one - other).map((level) => [level, level]),
  );
  byId("sensitivity").value = recording.sensitivity;

  const each = [...Array(channels).keys()].map((channel) => [channel, channelName(channel)]);
  fillSelect(byId("lanes"), channels > MOST_LANES ? each : [["", "all channels"], ...each]);
  state.channel = channels > MOST_LANES ? 0 : null;
  byId("lanes-label").hidden = channels === 1;
  byId("lanes").addEventListener("change", ({ target: { value } }) =>
    update({ channel: value === "" ? null : Number(value) }),
  );
}

function render() {
  const outputName = recording.output.split(/[\\/]/).at(-1);
  byId("sensitivity-bar").hidden = !byId("find").value.includes("clicks");
  setText(byId("saved"), state.saved ? `Saved as ${outputName}` : `Not yet saved as ${outputName}`);
  setText(byId("play"), state.playing ? "Stop" : "Play");
  document.querySelector("[data-do=loop]").ariaPressed = String(state.looping);
  document.querySelector("[data-do=repairAll]").title =
    `Repair all gaps that are not repaired, with ${byId("method").value} (Shift+R)`;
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
  if (state.strayed) return "Space plays from the cursor. [ and ] start and end the selected gap there.";
  if (gap.keep === null && gap.takes.length && heardTake(gap) === "original")
    return "This gap is not repaired. Press 1 to hear its first take, and then Enter to keep that.";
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
  // While it plays, the text would run away under a caret.
  if (!state.playing || document.activeElement !== byId("clock"))
    clock.show({ clock: formatTime(position() / recording.rate, 3) });
}

// A reload keeps the view. The key holds the token, so no other recording inherits it.
function rememberView() {
  Object.assign(state, JSON.parse(sessionStorage.getItem(location.pathname)));
  addEventListener("pagehide", () =>
    sessionStorage.setItem(location.pathname, JSON.stringify(state, REMEMBERED)),
  );
}

function start() {
  describeRecording();
  rememberView();
  subscribe(render);
  for (const startPart of [startKeys, startPointer, startList, startInspector, startTimeline]) startPart();
  setInterval(() => state.playing && renderClock(), CLOCK_MS);
  byId("timeline").focus({ focusVisible: false });
  inTurn(refresh);
}

// No module may await at its top level: Safari can fail when several import such a one (WebKit bug 242740).
load().then(start, (error) => setText(byId("name"), error.message));
