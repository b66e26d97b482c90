// A card for the original of the selected gap, and one for each of its takes.

import { byId, element } from "./dom.js";
import { keep } from "./edits.js";
import { play, spanAround } from "./player.js";
import { listen, restore } from "./selection.js";
import { heardTake, inTurn, isWaiting, problemsOf, recording, state, update } from "./store.js";
import { formatTime } from "./times.js";
import { centre, span } from "./view.js";

let shown = "";

export function renderTakes(gap) {
  const key = JSON.stringify([gap, heardTake(gap), isWaiting(gap), isWaiting(gap, "Repairing")]);
  if (key === shown) return;
  shown = key;
  const focused = byId("takes").contains(document.activeElement) && document.activeElement.id;
  const cards = [card(gap, null, 0), ...gap.takes.map((take, n) => card(gap, take, n + 1))];
  if (isWaiting(gap, "Repairing"))
    cards.push(element("div", "take", element("span", "notes", "Making a take…")));
  byId("takes").replaceChildren(...cards);
  if (focused) byId(focused)?.focus();
  byId("takes").querySelector(".heard")?.scrollIntoView({ block: "nearest", inline: "nearest" });
}

function card(gap, take, place) {
  const [id, name] = take ? [take.id, `Take ${place}`] : ["original", "Original"];
  const [isKept, isHeard, isLost] = [gap.keep === id, heardTake(gap) === id, take?.ready === false];
  const digit = place < 10 ? [element("kbd", "", place), " "] : [];
  const hear = button("hear", `hear-${place}`, `Hear ${name.toLowerCase()}`, ...digit, name);
  hear.ariaPressed = String(isHeard);
  const kept = isLost ? "Kept, but lost" : "✓ Kept";
  const keeper = button("keep", `keep-${place}`, `Keep ${name.toLowerCase()}`, isKept ? kept : "Keep");
  keeper.ariaPressed = String(isKept);
  keeper.addEventListener("click", () => inTurn(() => keep(gap, id)));

  const warnings = (take ? problemsOf(take) : []).map((problem) => element("div", "warning", problem));
  if (isLost && !isWaiting(gap)) {
    const again = button("link", `restore-${place}`, null, "Make it again");
    again.addEventListener("click", () => inTurn(() => restore(gap)));
    warnings[0].append(" ", again);
  }
  const notes = element(
    "div",
    "notes",
    ...(take ? [trustIn(take), ...notesOn(take)] : ["Leaves the gap as it was."]),
  );
  const whole = element("div", "take", hear, keeper, ...warnings, notes);
  whole.classList.toggle("heard", isHeard);
  whole.classList.toggle("lost", isLost);
  whole.classList.toggle("warned", warnings.length > 0);
  whole.addEventListener("click", (event) => {
    state.followsNewTake = false;
    if (event.target.closest(".keep")) return;
    listen(id);
    if (!state.playing && !event.target.closest(".link")) play(spanAround(gap).start);
  });
  return whole;
}

function trustIn({ confidence, doubtful }) {
  if (confidence === null) return "";
  const text = `${doubtful ? "Doubtful: confidence" : "Confidence"} ${Math.floor(100 * confidence)}%`;
  return element("div", doubtful ? "doubt" : "", text);
}

function notesOn({ method, donors }) {
  if (!donors.length) return [method === "diffusion" ? `${method}, no donors` : method];
  return [`${method}, ${donors.length} donor${donors.length > 1 ? "s" : ""}: `, ...donors.map(donorLink)];
}

function donorLink(donor) {
  const text = `${formatTime(donor.start / recording.rate, 1)} (${Math.round(100 * donor.fit)}%)`;
  if (donor.file) return `${donor.file} ${text} `;
  const link = button("link donor", "", `Show the donor at ${text}`, text);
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
