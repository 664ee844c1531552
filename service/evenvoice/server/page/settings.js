// The controls that say how a recording is processed.

import { $ } from "./view.js";

const UNTOUCHED = { noise: "none", warp: "none", target: "classic", focus: "all" };
const chosen = new Set(); // The controls that the service's defaults may no longer change.

$("settings").addEventListener("change", ({ target }) => (chosen.add(target.id), explain()));

function explain() {
  for (const id of ["target", "focus", "loudspeaker"]) $(`${id}-hint`).textContent = $(id).selectedOptions[0].dataset.hint;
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

// Say what a recording's channels were found to be, and offer the other reading if there is one.
export function showChannels(found, loudspeaker = undefined) {
  $("channels").hidden = !found;
  $("channels").textContent = found ? `This recording has ${found.description}.` : "";
  $("readings").hidden = !found?.alternative;
  if (found?.alternative) $("loudspeaker").value = loudspeaker ?? (found.layout.includes("R") ? "R" : "T");
  explain();
}

// The query for each side. "Before" is the first microphone as it is, or else the tracks' mix.
export function queries(found = undefined) {
  const isOther = found?.alternative && found.layout.includes("R") !== ($("loudspeaker").value === "R");
  const first = found?.layout.indexOf("M");
  const input = found && (first >= 0 ? { channel: first } : { layout: found.layout });
  return {
    input,
    before: { ...UNTOUCHED, ...input },
    after: { target: $("target").value, focus: $("focus").value, ...(isOther && { layout: found.alternative }) },
  };
}
