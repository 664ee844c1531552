// The two spectrograms, the tracks under them, and their axes.

const COLOURS = [[0, 0, 4], [59, 15, 112], [140, 41, 129], [222, 73, 104], [254, 159, 109], [252, 253, 191]];
const RANGE = 11; // In log power, from the brightest colour to the darkest: 48 dB.
const [LOW, HIGH, BANDS] = [130, 6800, 25]; // The preset's filters.
const TICKS = { 300: "300 Hz", 1000: "1 kHz", 2500: "2.5 kHz", 5000: "5 kHz" };
const TICK_WIDTH = 70; // The fewest pixels between two times.
export const FRAMES_PER_SECOND = 100;
const TRACKS = { warp: [0.7, 1.5, []], snr: [-5, 45, [6, 4]] };

const PALETTE = Array.from({ length: 256 }, (_, level) => {
  const at = (level / 256) * (COLOURS.length - 1);
  const [low, high] = COLOURS.slice(Math.floor(at));
  return [...low.map((value, c) => value + (at % 1) * (high[c] - value)), 255];
});

// One colour scale for both: relative to the mean spectrum of the louder frames after cleaning.
function scaleOf(rows) {
  const levels = rows.map((row) => row.reduce((sum, value) => sum + value));
  const top = Math.max(...levels);
  const loud = rows.filter((row, t) => levels[t] > top - 4 * row.length);
  return loud[0].map((_, band) => loud.reduce((sum, row) => sum + row[band], 0) / loud.length + 5 - RANGE);
}

function paint(canvas, rows, columns, darkest) {
  Object.assign(canvas, { width: columns, height: darkest.length });
  const image = new ImageData(columns, darkest.length);
  rows.forEach((row, x) => row.forEach((value, band) => {
    const level = Math.max(0, Math.min(255, Math.round((255 * (value - darkest[band])) / RANGE)));
    image.data.set(PALETTE[level], 4 * ((row.length - 1 - band) * columns + x));
  }));
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function plot(canvas, points, start, frames) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  for (const [name, [low, high, dashes]] of Object.entries(TRACKS)) {
    Object.assign(pen, { strokeStyle: getComputedStyle(canvas).getPropertyValue(`--${name}`), lineWidth: 2 });
    pen.setLineDash(dashes);
    pen.beginPath();
    for (const point of points) {
      const share = Math.max(0.02, Math.min(0.98, (point[name] - low) / (high - low)));
      pen.lineTo(((point.frame - start) / frames) * width, (1 - share) * height);
    }
    pen.stroke();
  }
}

export function clock(frames) {
  const seconds = Math.round(frames / FRAMES_PER_SECOND);
  return `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
}

function tick(textContent, edge, share) {
  const label = Object.assign(document.createElement("span"), { textContent });
  label.style[edge] = `${100 * share}%`;
  return label;
}

export function markFrequencies(axis) {
  const mel = (hertz) => Math.log1p(hertz / 700);
  const share = (hertz) => (((mel(hertz) - mel(LOW)) / (mel(HIGH) - mel(LOW))) * (BANDS + 1) - 0.5) / BANDS;
  axis.replaceChildren(...Object.entries(TICKS).map(([hertz, text]) => tick(text, "bottom", share(hertz))));
}

function markTimes(axis, start, frames) {
  const width = (TICK_WIDTH * frames) / Math.max(axis.clientWidth, 1);
  const step = FRAMES_PER_SECOND * Math.ceil(width / FRAMES_PER_SECOND);
  axis.replaceChildren();
  for (let at = step * Math.ceil(start / step); at < start + frames - width / 2; at += step) {
    axis.append(tick(clock(at), "left", (at - start) / frames));
  }
}

// Draws `frames` frames from `start` on. `take` has the rows `before` and `after`, and `points` of warp and SNR.
export function draw(parts, take, start, frames) {
  const step = Math.ceil(take.after.length / 2000);
  const darkest = step ? scaleOf(take.after.filter((_, t) => t % step === 0)) : [0];
  for (const side of ["before", "after"]) {
    paint(parts[side], step ? take[side].slice(start, start + frames) : [], frames, darkest);
  }
  plot(parts.tracks, take.points.filter(({ frame }) => frame >= start && frame <= start + frames), start, frames);
  markTimes(parts.time, start, frames);
}
