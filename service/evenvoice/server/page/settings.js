// The controls that say how a recording is processed.

import { $ } from "./view.js";

const UNTOUCHED = { noise: "none", warp: "none", target: "classic", focus: "all" };
const SERVICE_SETTINGS = ["target", "focus"]; // The controls for which the service has defaults.
const CONTROLS = [...SERVICE_SETTINGS, "loudspeaker"];
const phone = matchMedia("(max-width: 34rem)"); // As in the style sheet.

// A control shows the first of these that has a value for it.
let ofRecording = {};
const chosen = {};
let defaults = {};

function showSettings() {
  for (const id of SERVICE_SETTINGS) {
    $(id).value = ofRecording[id] ?? chosen[id] ?? defaults[id] ?? "";
    // Until its default is known, a control shows a placeholder, so that choosing any real option is a change.
    if ($(id).value) $(id).querySelector('[value=""]')?.remove();
  }
  const option = (id) => $(id).selectedOptions[0];
  for (const id of CONTROLS) $(`${id}-hint`).textContent = option(id).dataset.hint;
  const briefs = CONTROLS.filter((id) => !$(id).parentElement.hidden).map((id) => option(id).dataset.brief);
  $("settings-brief").textContent = briefs.filter(Boolean).join(", ");
}

// A sample brings settings of its own, which last only as long as it is on show.
export function useRecordingsSettings(settings) {
  ofRecording = settings;
  showSettings();
}

export function useDefaults(settings) {
  defaults = settings;
  showSettings();
}

// Replaces a parameter such as focus=all with the labels of its control.
export function withControlsNamed(text) {
  return text.replace(/\b(\w+)=(\w+)/g, (parameter, id, value) => {
    const option = SERVICE_SETTINGS.includes(id) && $(id).querySelector(`[value="${value}"]`);
    return option ? `“${option.text}” under “${$(id).labels[0].textContent}”` : parameter;
  });
}

// Say what a recording's channels were found to be, and offer the other reading if there is one.
export function showChannels(found, loudspeaker = undefined) {
  $("channels").hidden = !found;
  $("channels").textContent = found ? `This recording has ${found.description}.` : "";
  $("readings").hidden = !found?.alternative;
  if (found?.alternative) $("loudspeaker").value = loudspeaker ?? (found.layout.includes("R") ? "R" : "T");
  showSettings();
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

// On a phone the open settings would push the status and the results off the screen.
function foldOnPhone() {
  $("settings-fold").open = !phone.matches;
}

$("settings").addEventListener("change", ({ target }) => {
  chosen[target.id] = target.value;
  showSettings();
});
phone.addEventListener("change", foldOnPhone);
foldOnPhone();
showSettings();
