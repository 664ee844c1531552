// The two spectrograms and the tracks under them.

const COLOURS = [[0, 0, 4], [59, 15, 112], [140, 41, 129], [222, 73, 104], [254, 159, 109], [252, 253, 191]];
const RANGE = 11; // Nepers from the brightest colour to the darkest: 48 dB.
const COLUMNS = 1600;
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

// Draws `frames` frames from `start` on. `take` has the rows `before` and `after`, and `points` of warp and SNR.
export function draw(canvases, take, start, frames) {
  const step = Math.ceil(frames / COLUMNS);
  const shown = (rows) => rows.slice(start, start + frames).filter((_, t) => t % step === 0);
  const after = shown(take.after);
  const darkest = after.length ? scaleOf(after) : [0];
  for (const side of ["before", "after"]) {
    paint(canvases[side], after.length ? shown(take[side]) : [], Math.ceil(frames / step), darkest);
  }
  plot(canvases.tracks, take.points.filter((point) => point.frame >= start), start, frames);
}
