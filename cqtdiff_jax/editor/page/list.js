// The list of gaps. Only the rows in view exist, as there may be thousands of clicks.

import { byId, element, setText } from "./dom.js";
import { visit } from "./selection.js";
import { gapNow, inTurn, isDoubtful, problemsOf, recording, state, statusOf, subscribe } from "./store.js";
import { formatHertz, formatLength, formatTime } from "./times.js";

const ROW = 46;

const list = byId("list");
let shown = "";
let lastSelected = null;

export function startList() {
  subscribe(render);
  list.addEventListener("scroll", render);
  new ResizeObserver(() => requestAnimationFrame(render)).observe(list);
  // Not on a click, as a repair under way may replace the row before the button is up again.
  list.addEventListener("pointerdown", (event) => {
    const row = event.target.closest(".row");
    const gap = row && state.project.gaps[row.ariaPosInSet - 1];
    if (gap) inTurn(() => gapNow(gap.id) && visit(gapNow(gap.id)));
  });
}

export function channelName(channel) {
  return recording.channels === 2 ? ["left", "right"][channel] : `channel ${channel + 1}`;
}

function render() {
  const { gaps, revision } = state.project;
  const key = JSON.stringify([
    revision,
    state.selected,
    list.scrollTop,
    list.clientHeight,
    state.errands.map((each) => [each.label, each.gaps[0]]),
  ]);
  if (key === shown) return;
  shown = key;
  const selected = gaps.findIndex((gap) => gap.id === state.selected);
  byId("rows").style.height = `${ROW * gaps.length}px`;
  if (selected >= 0 && state.selected !== lastSelected) {
    list.scrollTop = Math.min(
      Math.max(list.scrollTop, ROW * (selected + 1) - list.clientHeight),
      ROW * selected,
    );
  }
  lastSelected = state.selected;

  const [first, last] = [list.scrollTop - ROW, list.scrollTop + list.clientHeight].map((y) => y / ROW);
  const waiting = new Set(state.errands.flatMap((errand) => errand.gaps));
  const isShown = (index) => (index > first && index < last) || index === selected;
  byId("rows").replaceChildren(
    ...gaps.flatMap((gap, n) => (isShown(n) ? [rowOf(gap, n, waiting.has(gap.id))] : [])),
  );
  if (selected < 0) list.removeAttribute("aria-activedescendant");
  else list.setAttribute("aria-activedescendant", `gap-${state.selected}`);

  const repaired = gaps.filter((gap) => statusOf(gap) === "done").length;
  setText(byId("tally"), gaps.length ? `${repaired} of ${gaps.length} repaired` : "");
  const doubts = gaps.filter(isDoubtful).length;
  byId("doubts").hidden = !doubts;
  setText(byId("doubts"), `${doubts} doubtful`);
  byId("no-gaps").hidden = gaps.length > 0 || revision === 0;
  const detecting = state.errands.some((errand) => errand.label === "Detecting");
  setText(
    byId("no-gaps"),
    detecting ? "Looking for damage…" : "No gaps are marked. Drag over any damage that you see or hear.",
  );
}

function rowOf(gap, index, isWaiting) {
  const take = gap.takes.findIndex((each) => each.id === gap.keep);
  const flag = take >= 0 && problemsOf(gap.takes[take]).length ? "⚠ " : "";
  const texts = {
    open: isWaiting ? "Repairing…" : "Not repaired",
    left: "Left as it was",
    lost: isWaiting ? "Restoring…" : `⚠ Take ${take + 1} is lost`,
    done: `${flag}Take ${take + 1}${gap.takes.length > 1 ? ` of ${gap.takes.length}` : ""}`,
  };
  const kind = [
    gap.label,
    gap.band?.map(formatHertz).join(" to "),
    gap.channel !== null && channelName(gap.channel),
  ];
  const row = element(
    "div",
    `row ${statusOf(gap)}`,
    element("b", "", formatTime(gap.start / recording.rate, 3)),
    element("span", "state", texts[statusOf(gap)]),
    element("span", "dim", kind.filter(Boolean).join(", ") || "gap"),
    element(
      "span",
      "dim",
      isDoubtful(gap) ? element("span", "doubt", "doubtful") : "",
      formatLength(gap.stop - gap.start, recording.rate),
    ),
  );
  row.style.top = `${ROW * index}px`;
  return Object.assign(row, {
    id: `gap-${gap.id}`,
    title: gap.label,
    role: "option",
    ariaSelected: String(gap.id === state.selected),
    ariaPosInSet: index + 1,
    ariaSetSize: state.project.gaps.length,
  });
}
