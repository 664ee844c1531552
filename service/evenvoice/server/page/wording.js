// The service words its messages for programs and terminals. Here they are put in the page's terms.

import { withControlsNamed } from "./settings.js";

// Signs of advice that nobody can follow on this page.
const FOR_PROGRAMS = [
  /`|\s--\w/, // A command or a flag.
  /\w[=_]\w|\blayout\b/, // A parameter.
  /\b(send|stream|connect|install)\b/i,
  /\w\.md\b/,
];
// What the page advises in its place, by the error's kind.
const ADVICE = {
  key: "Enter it below.",
  audio: "Choose another file, such as a WAV, FLAC, MP3 or M4A.",
  limit: "Choose a shorter recording.",
};
const OTHER_ADVICE = "Try again, or tell whoever runs the service.";

// A message's first sentence is its cause, and always stays. A warning has no `kind`, and gets no advice of the page's.
export function reworded(message, kind = undefined) {
  const [cause, ...rest] = withControlsNamed(message).replace(/\. (?=[A-Z\d])/g, ".\n").split("\n");
  const useful = rest.filter((sentence) => !FOR_PROGRAMS.some((sign) => sign.test(sentence)));
  if (kind && useful.length < rest.length) useful.push(ADVICE[kind] ?? OTHER_ADVICE);
  return [cause.replaceAll("`", ""), ...useful].join(" ");
}
