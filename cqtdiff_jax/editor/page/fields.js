// Text fields. What is typed belongs to the gap that was shown then, and stays in its field until it is taken.
//
// Enter, Tab or a click elsewhere takes it, and Escape drops it. Enter and Escape give the keys to the timeline.

import { byId } from "./dom.js";
import { gapNow, inTurn, state, update } from "./store.js";

const SECOND_OF = { start: "stop", low: "high" };

export const refusedField = () => document.querySelector("input[aria-invalid=true]");

export class Fields {
  // The gap, the field that is being typed in, and the finished texts by the names of their fields.
  #typing = null;

  // `take` is called with the gap's id and the texts, and throws if they are refused.
  constructor(names, take) {
    Object.assign(this, { names, take });
    for (const input of names.map(byId)) {
      input.addEventListener("input", () => this.#onInput(input));
      input.addEventListener("keydown", (event) => this.#onKey(input, event));
      // The field keeps the focus while another window is in front.
      input.addEventListener("blur", () => document.activeElement !== input && this.#finish(input));
    }
  }

  // Shows these values, but in fields with text of the user's.
  show(values) {
    const typing = this.#typing;
    if (typing && !isShown(typing)) {
      if (typing.open) this.#finish(byId(typing.open));
      this.#typing = null;
    }
    for (const [name, value] of Object.entries(values)) {
      const input = byId(name);
      if (this.#typing && (this.#typing.open === name || name in this.#typing.texts)) continue;
      input.ariaInvalid = null;
      if (input.value === String(value)) continue;
      input.value = value;
      if (input === document.activeElement) input.select();
    }
  }

  #onInput(input) {
    this.#typing ??= { id: state.selected, texts: {} };
    this.#typing.open = input.id;
    delete this.#typing.texts[input.id];
    input.ariaInvalid = null;
  }

  #onKey(input, event) {
    if (event.key !== "Enter" && event.key !== "Escape") return;
    event.stopPropagation();
    if (event.key === "Escape" && this.#typing) {
      this.#typing.open = null;
      for (const name of this.names) if (byId(name).ariaInvalid) delete this.#typing.texts[name];
      update({ message: null });
    }
    input.blur();
    byId("timeline").focus();
  }

  #finish(input) {
    const typing = this.#typing;
    if (!typing) return;
    if (typing.open === input.id) [typing.texts[input.id], typing.open] = [input.value, null];
    inTurn(() => this.#send(typing));
  }

  async #send(typing) {
    const texts = { ...typing.texts };
    const names = Object.keys(texts);
    try {
      if (names.length) await this.take(typing.id, texts);
    } catch (error) {
      throw typing === this.#typing ? refusal(error, names, typing) : error;
    }
    for (const name of names) if (typing.texts[name] === texts[name]) delete typing.texts[name];
    if (typing === this.#typing && !typing.open && !Object.keys(typing.texts).length) this.#typing = null;
    update({});
  }
}

function isShown({ id }) {
  return (gapNow(id)?.id ?? id) === state.selected;
}

// The focus goes back, unless the user types on, or is about to type the End that a far Start needs.
function refusal(error, names, typing) {
  const name = error.field ?? names.at(-1);
  if (typing.open === name) return error;
  byId(name).ariaInvalid = "true";
  const awaitsSecond = !error.field && document.activeElement.id === SECOND_OF[name];
  if (!typing.open && !awaitsSecond) byId(name).focus();
  const fix = !error.field && name === "start" ? "Tab and an End move it as a whole, and " : "";
  return Object.assign(error, {
    message: `${error.message.replace(/\.$/, "")}. ${fix}Escape drops what you typed.`,
  });
}
