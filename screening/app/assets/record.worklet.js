// Cuts the microphone's samples into chunks of a second, each stamped by the wall clock.
"use strict";
const FULL_SCALE = 0.98;
const LEVELS_PER_S = 10;

registerProcessor("chunks", class extends AudioWorkletProcessor {
  constructor() {
    super();
    this.begin();
  }

  begin() {
    Object.assign(this, { samples: new Float32Array(sampleRate + 4096), length: 0, measured: 0, startMs: Infinity });
  }

  process([channels]) {
    if (!channels.length) return true; // the stamps will show what is missing
    // Blocks come in bursts, late but never early, so the earliest estimate is the best.
    this.startMs = Math.min(this.startMs, Date.now() - 1000 * (this.length + channels[0].length) / sampleRate);
    for (let at = 0; at < channels[0].length; at++) this.samples[this.length++] = mixed(channels, at);
    if (this.length - this.measured >= sampleRate / LEVELS_PER_S) {
      this.port.postMessage({ levelDb: levelDb(this.samples.subarray(this.measured, this.length)) });
      this.measured = this.length;
    }
    if (this.length >= sampleRate) {
      const samples = this.samples.subarray(0, this.length);
      this.port.postMessage({ samples, startS: this.startMs / 1000, rateHz: sampleRate }, [samples.buffer]);
      this.begin();
    }
    return true;
  }
});

// The mean of the channels; but a clipped sample stays at full scale, where the scorer looks for it.
function mixed(channels, at) {
  let sum = 0;
  for (const channel of channels) {
    if (Math.abs(channel[at]) >= FULL_SCALE) return channel[at];
    sum += channel[at];
  }
  return sum / channels.length;
}

function levelDb(samples) {
  const mean = samples.reduce((sum, sample) => sum + sample, 0) / samples.length;
  return 10 * Math.log10(samples.reduce((sum, sample) => sum + (sample - mean) ** 2, 0) / samples.length);
}
