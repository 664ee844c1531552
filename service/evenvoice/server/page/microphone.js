// The microphone, and what it has recorded.

import { wav } from "./wav.js";

const START_WAIT = 5000; // Milliseconds.
const REFUSALS = {
  NotAllowedError: "The microphone was denied. Allow it in this site's settings, or choose a file.",
  NotFoundError: "There is no microphone. Plug one in, or choose a file.",
};

export class Microphone {
  blocks = [];
  onblock = () => {};
  onlost = () => {};

  async open() {
    if (!navigator.mediaDevices) {
      throw new Error("Browsers give a microphone only on localhost or HTTPS. Open the page there, or choose a file.");
    }
    try {
      // The browser's own cleaning is off, so that "before" is the room as it is.
      const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
      this.media = await navigator.mediaDevices.getUserMedia({ audio });
    } catch (error) {
      throw new Error(REFUSALS[error.name] ?? "The microphone cannot be opened. Close what is using it, or choose a file.");
    }
    this.media.getTracks()[0].onended = () => this.onlost();
    this.context = new AudioContext();
    // Firefox never starts on a machine with no sound output.
    await Promise.race([this.context.resume(), new Promise((resolve) => setTimeout(resolve, START_WAIT))]);
    if (this.context.state !== "running") {
      throw new Error("The browser's audio does not start. Connect a loudspeaker or headphones, or choose a file.");
    }
    this.rate = this.context.sampleRate;
    await this.context.audioWorklet.addModule("page/capture.js");
    this.node = new AudioWorkletNode(this.context, "capture", { channelCount: 1, channelCountMode: "explicit" });
    this.drained = new Promise((resolve) => {
      this.node.port.onmessage = ({ data }) => {
        this.blocks.push(data.samples);
        this.onblock(data.samples);
        if (data.last) resolve();
      };
    });
  }

  start() {
    this.source = this.context.createMediaStreamSource(this.media);
    this.source.connect(this.node).connect(this.context.destination); // The node itself is silent.
  }

  async close() {
    this.source?.disconnect();
    this.media?.getTracks().forEach((track) => track.stop());
    if (this.source) {
      this.node.port.postMessage("drain");
      await this.drained;
    }
    if (this.context?.state !== "closed") this.context?.close();
  }

  wav() {
    return wav(this.blocks, this.rate);
  }
}
