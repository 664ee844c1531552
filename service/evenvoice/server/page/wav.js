// 16-bit WAV files.

const HEADER = 44; // Bytes, as the service writes it.

// `blocks` hold mono samples.
export function wav(blocks, rate) {
  const bytes = blocks.reduce((sum, block) => sum + block.byteLength, 0);
  const words = (...values) => Uint32Array.from(values);
  const format = [words(16), Uint16Array.of(1, 1), words(rate, 2 * rate), Uint16Array.of(2, 16)];
  return new Blob(["RIFF", words(HEADER - 8 + bytes), "WAVEfmt ", ...format, "data", words(bytes), ...blocks]);
}

// A mono file for each channel of one of the service's.
export function channelsOf(buffer) {
  const header = new DataView(buffer);
  const count = header.getUint16(22, true);
  const rate = header.getUint32(24, true);
  const samples = new Int16Array(buffer, HEADER);
  return Array.from({ length: count }, (_, channel) => wav([samples.filter((_, n) => n % count === channel)], rate));
}
