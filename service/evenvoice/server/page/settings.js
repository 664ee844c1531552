// The controls that say how a recording is processed.

import { $ } from "./view.js";

const UNTOUCHED = { noise: "none", warp: "none", target: "classic", focus: "all" };
const chosen = new Set(); // The controls that the service's defaults may no longer change.

$("settings").addEventListener("change", ({ target }) => (chosen.add(target.id), explain()));

function explain() {
  for (const id of ["target", "focus"]) $(`${id}-hint`).textContent = $(id).selectedOptions[0].dataset.hint;
}
explain();

export function useFocus(value) {
  chosen.add("focus");
  $("focus").value = value;
  explain();
}

export function useDefaults(defaults) {
  for (const [id, value] of Object.entries(defaults)) if (!chosen.has(id)) $(id).value = value;
  explain();
}

// The query for each side. "Before" is the first microphone as it is.
export function queries(layout = "") {
  const first = layout.indexOf("M");
  return {
    before: { ...UNTOUCHED, ...(first >= 0 && { channel: first }) },
    after: { target: $("target").value, focus: $("focus").value, ...(layout && { layout }) },
  };
}

export const layout = () => $("layout").value.trim().toUpperCase();
