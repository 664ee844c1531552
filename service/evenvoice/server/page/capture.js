// Runs on the audio thread, and hands the microphone over in blocks of 16-bit samples.

const BLOCK = 2048;

registerProcessor("capture", class extends AudioWorkletProcessor {
  block = new Int16Array(BLOCK);
  filled = 0;

  constructor() {
    super();
    // Any message asks for the last, partial block.
    this.port.onmessage = () => this.port.postMessage({ samples: this.block.slice(0, this.filled), last: true });
  }

  process([[samples = []]]) {
    for (const sample of samples) {
      this.block[this.filled++] = Math.max(-32768, Math.min(32767, Math.round(sample * 32768)));
      if (this.filled === BLOCK) {
        this.port.postMessage({ samples: this.block.slice() });
        this.filled = 0;
      }
    }
    return true;
  }
});
