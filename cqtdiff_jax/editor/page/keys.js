// Connects the keyboard and the buttons to the actions.

import { ACTIONS } from "./actions.js";
import { byId, element } from "./dom.js";
import { refusedField } from "./fields.js";
import { inTurn, state, subscribe } from "./store.js";

const NAMES = { " ": "Space", ArrowUp: "↑", ArrowDown: "↓", ArrowLeft: "←", ArrowRight: "→" };
const REPEATING = /[↑↓←→+=-]|Page/;
const IS_MAC = /Mac/.test(navigator.userAgent);

const applies = (action) => action.can?.() ?? true;
const shownKeys = (action) =>
  (action.shown ?? action.keys).map((key) => (IS_MAC ? key.replace("Ctrl+", "⌘") : key));

export function startKeys() {
  document.addEventListener("keydown", onKey);
  // A click leaves the focus on the timeline, so that Space then plays and does not click again.
  document.addEventListener("mousedown", (event) => {
    if (!event.target.closest("button, .take") || event.target.closest("dialog")) return;
    event.preventDefault();
    byId("timeline").focus({ focusVisible: false });
  });
  for (const select of document.querySelectorAll("select")) returnFocusAfterMouse(select);

  const buttons = [...document.querySelectorAll("[data-do]")].map((button) => [
    button,
    ACTIONS[button.dataset.do],
  ]);
  for (const [button, action] of buttons) {
    button.title = `${action.text ?? button.ariaLabel} (${shownKeys(action)[0]})`;
    button.addEventListener("click", () => perform(action));
  }
  subscribe(() => {
    for (const [button, action] of buttons) button.ariaDisabled = String(!applies(action));
  });
  listKeys();
}

function perform(action, key) {
  state.followsNewTake = action.follows ?? state.followsNewTake;
  // Browsers let sound start only within the event of a key or a click.
  if (action === ACTIONS.play) return action.run();
  // A key that was pressed while a text was being refused was meant for its field.
  inTurn(() => (refusedField() ? refusedField().focus() : applies(action) && action.run(key)));
}

function onKey(event) {
  const key = nameOf(event);
  const action = Object.values(ACTIONS).find(({ keys }) => keys.includes(key));
  const { target } = event;
  if (target.matches("select") && key === "Escape") return byId("timeline").focus();
  const isNative =
    document.querySelector("dialog[open]") ||
    (target.matches("input") && key !== "Ctrl+S") ||
    (target.matches("select") && !key.startsWith("Ctrl+")) ||
    (target.matches("button") && /^(Space|Enter)$/.test(key));
  if (!action || isNative) return;
  event.preventDefault();
  if (target.matches("input")) byId("timeline").focus();
  if (!event.repeat || REPEATING.test(key)) perform(action, key);
}

function nameOf(event) {
  const key = NAMES[event.key] ?? (event.key.length === 1 ? event.key.toUpperCase() : event.key);
  // On many layouts a digit or a bracket needs Shift, AltGr or Option, which are then no modifiers.
  const isSymbol = /^[^A-Z↑↓←→]$/.test(key);
  if (isSymbol && !event.metaKey && (!event.ctrlKey || event.altKey)) return key;
  return [(event.ctrlKey || event.metaKey) && "Ctrl", event.altKey && "Alt", event.shiftKey && "Shift", key]
    .filter(Boolean)
    .join("+");
}

function returnFocusAfterMouse(select) {
  let byMouse = false;
  for (const type of ["pointerdown", "keydown"]) {
    select.addEventListener(type, () => {
      byMouse = type === "pointerdown";
    });
  }
  select.addEventListener("change", () => byMouse && byId("timeline").focus({ focusVisible: false }));
}

function listKeys() {
  let term;
  for (const action of Object.values(ACTIONS)) {
    if (action.text) {
      term = element("dt", "");
      byId("keys").append(term, element("dd", "", action.text));
    }
    for (const key of shownKeys(action)) term.append(" ", element("kbd", "", key));
  }
}
