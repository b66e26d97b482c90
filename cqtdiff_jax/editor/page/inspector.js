// The selected gap: its times and band, and a card for the original and each take.

import { keep, listen, put } from "./actions.js";
import { byId, element, fillSelect, setText } from "./dom.js";
import { channelName } from "./list.js";
import { play } from "./player.js";
import { heardTake, inTurn, recording, selectedGap, state, subscribe, update } from "./store.js";
import { formatLength, formatTime, parseHertz, parseTime } from "./times.js";
import { centre, reveal, span } from "./view.js";

const { rate } = recording;
const FIELDS = ["start", "stop", "low", "high"];
let shown = "";
let shownGap = null;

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
    inTurn(() => put({ ...selectedGap(), channel: value === "" ? null : Number(value) }));
  });
  for (const name of FIELDS) listenTo(byId(name), (text) => typed(name, text));
  subscribe(render);
}

// Enter or Tab takes what was typed, and Escape drops it. Enter and Escape give the keys back to the timeline.
export function listenTo(input, take) {
  let edited = false;
  input.addEventListener("input", () => {
    edited = true;
  });
  input.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== "Escape") return;
    edited &&= event.key === "Enter";
    event.stopPropagation();
    byId("timeline").focus();
  });
  input.addEventListener("blur", () => {
    const { value } = input;
    if (edited) inTurn(() => take(value));
    else update({});
    edited = false;
  });
}

async function typed(name, text) {
  const gap = { ...selectedGap() };
  if (name === "low" || name === "high") {
    const band = [...(gap.band ?? [0, rate / 2])];
    const index = Number(name === "high");
    band[index] = text.trim() ? Math.min(parseHertz(text), rate / 2) : (index * rate) / 2;
    // The lowest is typed first, so one above the old band takes the highest along.
    if (name === "low" && band[0] >= band[1]) band[1] = Math.min(2 * band[0], rate / 2);
    gap.band = band;
  } else {
    const length = gap.stop - gap.start;
    gap[name] = parseTime(text, rate);
    // The start is typed first, so one that is far from the old end takes that along.
    const isFar =
      gap.start >= gap.stop || gap.stop - gap.start > Math.min(length + rate, recording.longestGap);
    if (name === "start" && isFar)
      gap.stop = Math.min(gap.start + length, Math.max(recording.frames, gap.start + 1));
  }
  await put(gap);
  reveal(selectedGap());
}

function render() {
  const gap = selectedGap();
  byId("nothing").hidden = Boolean(gap);
  byId("details").hidden = !gap;
  if (!gap) return;
  renderFields(state.draft?.id === gap.id ? state.draft : gap);
  const waiting = state.errands.some((errand) => errand.gaps.includes(gap.id));
  setText(byId("repair"), gap.takes.length || waiting ? "Another take" : "Repair");
  byId("repair").classList.toggle("primary", !gap.takes.length && !waiting);
  const key = JSON.stringify([gap, heardTake(gap), waiting]);
  if (key === shown) return;
  shown = key;
  const focused = byId("takes").contains(document.activeElement) && document.activeElement.id;
  const cards = [card(gap, null, 0), ...gap.takes.map((take, n) => card(gap, take, n + 1))];
  if (waiting) cards.push(element("div", "take", element("span", "notes", "Making a take…")));
  byId("takes").replaceChildren(...cards);
  if (focused) byId(focused)?.focus();
  byId("takes").querySelector(".heard")?.scrollIntoView({ block: "nearest", inline: "nearest" });
}

function renderFields(gap) {
  const [low, high] = gap.band ?? [0, rate / 2];
  const values = { start: formatTime(gap.start / rate, 6), stop: formatTime(gap.stop / rate, 6), low, high };
  for (const name of FIELDS) {
    const input = byId(name);
    // Text that is being typed stays. A field that was only reached with Tab is brought up to date.
    const isUntouched = input.value === input.dataset.shown && gap !== shownGap;
    if (input === document.activeElement && !isUntouched) continue;
    input.value = input.dataset.shown = String(values[name]);
    if (input === document.activeElement) input.select();
  }
  shownGap = gap;
  byId("channel").value = gap.channel ?? "";
  setText(byId("which"), `${gap.band ? "Box" : "Gap"} of ${formatLength(gap.stop - gap.start, rate)}`);
  setText(byId("linked"), gap.linked ? `Shares its takes with ${gap.linked} that it overlaps` : "");
}

function card(gap, take, place) {
  const id = take?.id ?? "original";
  const [name, isKept, isHeard] = [
    take ? `Take ${place}` : "Original",
    gap.keep === id,
    heardTake(gap) === id,
  ];
  const hear = button(
    "hear",
    `hear-${place}`,
    `Hear ${name.toLowerCase()}`,
    ...(place < 10 ? [element("kbd", "", place), " "] : []),
    name,
  );
  hear.ariaPressed = String(isHeard);
  const keeper = button("keep", `keep-${place}`, `Keep ${name.toLowerCase()}`, isKept ? "✓ Kept" : "Keep");
  keeper.ariaPressed = String(isKept);
  keeper.addEventListener("click", () => inTurn(() => keep(id)));
  const notes = element("div", "notes", ...(take ? notesOn(take) : ["Leaves the gap as it was."]));
  const whole = element("div", isHeard ? "take heard" : "take", hear, keeper, notes);
  whole.addEventListener("click", (event) => {
    if (event.target.closest(".keep")) return;
    listen(id);
    if (!state.playing && !event.target.closest(".donor")) play(Math.max(gap.start - rate, 0));
  });
  return whole;
}

function notesOn(take) {
  const problems = [
    !take.ready && "Its samples were lost. It plays as the original until it is made again.",
    take.stale && "A gap near it or its donors has changed since.",
    ...take.warnings.map((warning) => `${warning.charAt(0).toUpperCase()}${warning.slice(1)}.`),
  ];
  const donors = take.donors.map(donorLink);
  const none = take.method === "diffusion" ? [", no donors"] : [];
  const sources = donors.length
    ? [`, ${donors.length} donor${donors.length > 1 ? "s" : ""}: `, ...donors]
    : none;
  return [
    element("div", "", take.method, ...sources),
    ...problems.filter(Boolean).map((problem) => element("div", "warning", problem)),
  ];
}

function donorLink(donor) {
  const text = `${formatTime(donor.start / rate, 1)} (${Math.round(100 * donor.fit)}%)`;
  if (donor.file) return `${donor.file} ${text} `;
  const link = button("donor", "", `Show the donor at ${text}`, text);
  link.title = "Show this donor. The percentage says how well it fits. Z goes back to the gap.";
  link.addEventListener("click", () => {
    update({ donor: donor.start });
    centre((donor.start + donor.stop) / 2, Math.max(span(), 3 * (donor.stop - donor.start)));
  });
  return link;
}

function button(className, id, ariaLabel, ...children) {
  return Object.assign(element("button", className, ...children), { type: "button", id, ariaLabel });
}
