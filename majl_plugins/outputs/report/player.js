// Playback. Every track is cut from the same places of the song and scheduled on one audio clock,
// so none can drift. A change of speed repeats or skips short grains where they match (WSOLA).

const GRAIN = 1024;
const GRAINS_PER_BLOCK = 4;
const SEARCH_SAMPLES = 400;
// Timers may fire only once a second in a hidden tab.
const SECONDS_AHEAD = { visible: 0.5, hidden: 2 };
// Asked for its output's latency, Firefox on PulseAudio can freeze the page.
const TELLS_LATENCY = !navigator.userAgent.includes("Firefox");
const FADE_IN = Float32Array.from(
  { length: GRAIN },
  (_, index) => Math.sin((Math.PI / 2) * ((index + 0.5) / GRAIN)) ** 2,
);

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

class Player extends EventTarget {
  playing = false;
  speed = 1;
  /** Its start and end in seconds, or null. */
  loop = null;
  #pausedAt = 0;
  // What is scheduled: each block's sources, and each grain's time on the clock and in the song.
  #sources = new Set();
  #grains = [];
  // For the next grain: its time on the clock, its sample in the song, and the sample that would
  // carry the last grain on without a seam.
  #clock = 0;
  #sample = 0;
  #seamless = 0;
  #timer;

  constructor(song) {
    super();
    this.song = song;
    this.context = new AudioContext({ sampleRate: song.rate, latencyHint: "playback" });
    this.tracks = [];
  }

  /** A stem, whose `channels` come from `load`, or a `synth`. */
  addTrack(synth) {
    const track = { synth, channels: null, volume: this.context.createGain() };
    track.volume.connect(this.context.destination);
    this.tracks.push(track);
    return track;
  }

  /** Samples are kept in 16 bits, for half the memory. */
  async load(track, base64) {
    const buffer = await this.context.decodeAudioData(bytesOf(base64).buffer);
    track.channels = Array.from({ length: buffer.numberOfChannels }, (_, channel) => {
      const floats = buffer.getChannelData(channel);
      const samples = new Int16Array(floats.length);
      // With room for peaks at twice full scale, which an MP3 may have.
      for (let index = 0; index < floats.length; index++) samples[index] = floats[index] * 16384;
      return samples;
    });
  }

  setVolume(track, volume) {
    if (this.playing) track.volume.gain.setTargetAtTime(volume, this.context.currentTime, 0.01);
    else track.volume.gain.cancelScheduledValues(0).value = volume;
  }

  /** The moment of the song that is being heard. */
  get time() {
    if (!this.playing) return this.#pausedAt;
    const latency = (TELLS_LATENCY && this.context.outputLatency) || 0;
    const now = this.context.currentTime - latency;
    const grain = this.#grains.findLast(({ clock }) => clock <= now);
    if (!grain) return this.#pausedAt;
    const within = Math.min(now - grain.clock, GRAIN / this.song.rate);
    return Math.min(grain.time + within * this.speed, this.song.seconds);
  }

  play() {
    // Without this, an iPhone's silent switch mutes the page.
    if (navigator.audioSession) navigator.audioSession.type = "playback";
    this.context.resume();
    this.#change(this.time < this.song.seconds ? this.time : 0, { playing: true });
  }

  /** Sound one key for a moment, beside whatever plays. */
  sound(key) {
    const { rate } = this.song;
    const buffer = this.context.createBuffer(1, 0.8 * rate, rate);
    const synth = noteSynth(this.song, [{ onset: 0, offset: 0.7, key, velocity: 127 }]);
    synth(buffer.getChannelData(0), 0, 1 / rate);
    const source = new AudioBufferSourceNode(this.context, { buffer });
    source.connect(this.context.destination);
    source.start();
    this.context.resume();
  }

  pause() {
    this.#change(this.time, { playing: false });
  }

  /** Seeking out of the loop ends it. */
  seek(time) {
    const stays = this.loop && time >= this.loop[0] && time < this.loop[1];
    this.#change(Math.min(Math.max(time, 0), this.song.seconds), stays ? {} : { loop: null });
  }

  setSpeed(speed) {
    this.#change(this.time, { speed });
  }

  setLoop(loop) {
    const isOutside = loop && (this.time < loop[0] || this.time >= loop[1]);
    this.#change(isOutside ? loop[0] : this.time, { loop });
  }

  #change(time, settings) {
    clearInterval(this.#timer);
    for (const source of this.#sources) source.stop();
    this.#sources.clear();
    Object.assign(this, settings);
    this.#pausedAt = time;
    this.#grains = [];
    if (this.playing) {
      this.#sample = Math.round(time * this.song.rate);
      this.#seamless = null;
      this.#clock = 0;
      this.#timer = setInterval(() => this.#schedule(), 50);
      this.#schedule();
    }
    this.dispatchEvent(new Event("change"));
  }

  #schedule() {
    const { rate, seconds } = this.song;
    const now = this.context.currentTime;
    const isOver = () => !this.loop && this.#sample >= seconds * rate;
    if (isOver() && now >= this.#clock) return this.#change(seconds, { playing: false });
    // At the start, or after a stall, all tracks go on from the same whole sample.
    if (this.#clock < now + 0.01) this.#clock = Math.ceil((now + 0.06) * rate) / rate;
    this.#grains = this.#grains.filter(({ clock }) => clock > now - 2);
    while (!isOver() && this.#clock < now + SECONDS_AHEAD[document.visibilityState]) this.#block();
  }

  #block() {
    const { rate } = this.song;
    const start = this.#clock;
    const grains = Array.from({ length: GRAINS_PER_BLOCK }, () => this.#nextGrain());
    for (const track of this.tracks) {
      const count = track.channels?.length ?? 1;
      const buffer = this.context.createBuffer(count, GRAIN * grains.length, rate);
      for (let channel = 0; channel < count; channel++) {
        grains.forEach((grain, index) => {
          const output = buffer
            .getChannelData(channel)
            .subarray(index * GRAIN, (index + 1) * GRAIN);
          if (track.synth) track.synth(output, grain.time, this.speed / rate);
          else crossFade(output, track.channels[channel], grain.from, grain.to);
        });
      }
      const source = new AudioBufferSourceNode(this.context, { buffer });
      source.onended = () => this.#sources.delete(source);
      source.connect(track.volume);
      source.start(start);
      this.#sources.add(source);
    }
  }

  #nextGrain() {
    const { rate } = this.song;
    if (this.loop && this.#sample >= this.loop[1] * rate) {
      // What ran past the end is carried over, so that the loop keeps its length.
      this.#sample -= (this.loop[1] - this.loop[0]) * rate;
    }
    const [from, wanted] = [this.#seamless, Math.round(this.#sample)];
    const to = from === null || this.speed === 1 ? wanted : this.#bestMatch(from, wanted);
    const grain = { clock: this.#clock, time: this.#sample / rate, from, to };
    this.#grains.push(grain);
    this.#seamless = to + GRAIN;
    this.#sample += GRAIN * this.speed;
    this.#clock += GRAIN / rate;
    return grain;
  }

  /** The sample near `wanted` from which what is heard sounds most as it does from `from`. */
  #bestMatch(from, wanted) {
    const first = Math.max(wanted - SEARCH_SAMPLES, 0);
    const [model, region] = [this.#mix(from, GRAIN), this.#mix(first, GRAIN + 2 * SEARCH_SAMPLES)];
    let [best, bestScore] = [wanted, 0];
    for (let shift = 0; shift <= 2 * SEARCH_SAMPLES; shift++) {
      let [product, energy] = [0, 1];
      for (let index = 0; index < GRAIN; index += 4) {
        const sample = region[shift + index];
        product += sample * model[index];
        energy += sample * sample;
      }
      const score = product / Math.sqrt(energy);
      if (score > bestScore) [best, bestScore] = [first + shift, score];
    }
    return best;
  }

  #mix(start, length) {
    const mix = new Float32Array(length);
    for (const { channels, volume } of this.tracks) {
      const gain = volume.gain.value;
      for (const samples of channels ?? []) {
        samples.subarray(start, start + length).forEach((value, i) => (mix[i] += gain * value));
      }
    }
    return mix;
  }
}

/** From the samples at `from`, or from silence, to those at `to`. */
function crossFade(output, samples, from, to) {
  for (let index = 0; index < GRAIN; index++) {
    const old = from === null ? 0 : (samples[from + index] ?? 0);
    output[index] = (old + FADE_IN[index] * ((samples[to + index] ?? 0) - old)) / 16384;
  }
}
