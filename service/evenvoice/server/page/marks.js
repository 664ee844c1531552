// Which of a recognizer's words are wrong, by the fewest edits that turn what was really said into them.

const NUMBERS = "zero one two three four five six seven eight nine ten eleven twelve".split(" ");
const LABEL = /^[A-Z]:$/;

// Case, punctuation and digits make no error. A talker's label is no word, and gives "".
function plain(word) {
  const bare = LABEL.test(word) ? "" : word.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");
  return /^\d+$/.test(bare) ? (NUMBERS[Number(bare)] ?? bare) : bare;
}

// For each word that was heard: whether it is `wrong`, and the words that are `missing` before it. One more entry has
// those that are missing at the end.
function align(said, heard) {
  const cost = Array.from({ length: said.length + 1 }, (_, i) => Array.from({ length: heard.length + 1 }, (_, j) => i + j));
  const differs = (i, j) => Number(said[i - 1] !== heard[j - 1]);
  for (let i = 1; i <= said.length; i++) {
    for (let j = 1; j <= heard.length; j++) {
      cost[i][j] = Math.min(cost[i - 1][j - 1] + differs(i, j), cost[i - 1][j] + 1, cost[i][j - 1] + 1);
    }
  }
  const verdicts = Array.from({ length: heard.length + 1 }, () => ({ wrong: false, missing: [] }));
  for (let i = said.length, j = heard.length; i || j; ) {
    const isPaired = i && j && cost[i][j] === cost[i - 1][j - 1] + differs(i, j);
    if (isPaired && !differs(i, j)) {
      i -= 1;
      j -= 1;
    } else if (i && cost[i][j] === cost[i - 1][j] + 1) {
      i -= 1;
      verdicts[j].missing.unshift(said[i]);
    } else {
      i -= isPaired ? 1 : 0;
      j -= 1;
      verdicts[j].wrong = true;
    }
  }
  return verdicts;
}

// The text as nodes with its errors marked, and a sentence that counts them.
export function marked(text, truth) {
  const said = truth.split(/[\s-]+/).map(plain).filter(Boolean);
  const tokens = text.split(/([\s-]+)/);
  const verdicts = align(said, tokens.map(plain).filter(Boolean));
  const wrong = verdicts.filter((verdict) => verdict.wrong).length;
  const missing = verdicts.flatMap((verdict) => verdict.missing).length;

  // The style sheet writes the missing words, so that they are not copied with the text.
  const gap = (words) => {
    const node = Object.assign(document.createElement("del"), { title: "Said, but not written" });
    node.dataset.words = words.join(" ");
    return words.length ? [node] : [];
  };
  const nodes = tokens.flatMap((token) => {
    if (!plain(token)) return [token];
    const verdict = verdicts.shift();
    const mark = Object.assign(document.createElement("mark"), { textContent: token });
    return [...gap(verdict.missing), verdict.wrong ? mark : token];
  });
  nodes.push(...gap(verdicts[0].missing));

  const errors = wrong + missing;
  const total = `${errors || "No"} ${errors === 1 ? "error" : "errors"} in ${said.length} words`;
  return { nodes, count: missing ? `${total}, ${missing} missing` : total };
}
