// The notes and the pitch curve as sound. Each synth fills the next samples, given the song's time
// at the first of them and the seconds of the song that one sample takes.

const TABLE_SIZE = 4096;
const WAVE = Float32Array.from({ length: TABLE_SIZE }, (_, index) => {
  const angle = (2 * Math.PI * index) / TABLE_SIZE;
  return Math.sin(angle) + 0.4 * Math.sin(2 * angle) + 0.2 * Math.sin(3 * angle);
});

class Oscillator {
  level = 0;
  #phase = 0;

  constructor(song) {
    this.song = song;
  }

  /** The level eases towards the target, since a jump would click. */
  next(pitch, target) {
    if (pitch > 0 && pitch !== this.pitch) {
      this.pitch = pitch;
      this.step = (this.song.tuning * 2 ** ((pitch - 69) / 12)) / this.song.rate;
    }
    this.#phase = (this.#phase + (this.step ?? 0)) % 1;
    this.level += 0.01 * (target - this.level);
    return this.level * WAVE[Math.floor(this.#phase * TABLE_SIZE)];
  }
}

function noteSynth(song, notes) {
  const voices = new Map();
  return (samples, start, step) => {
    const end = start + step * samples.length;
    for (const note of notes) {
      if (note.onset < end && note.offset > start && !voices.has(note)) {
        voices.set(note, new Oscillator(song));
      }
    }
    for (const [note, voice] of voices) {
      // Each note fades a little, so that a repeated key is heard to start again.
      const age = Math.max(start - note.onset, 0);
      const level = (note.velocity / 127) * (0.07 + 0.1 * Math.exp(-5 * age));
      for (let index = 0; index < samples.length; index++) {
        const time = start + index * step;
        samples[index] += voice.next(
          note.key,
          time >= note.onset && time < note.offset ? level : 0,
        );
      }
      if (voice.level < 1e-4) voices.delete(note);
    }
  };
}

function curveSynth(song, { pitches, step: frameSeconds }) {
  const voice = new Oscillator(song);
  return (samples, start, step) => {
    for (let index = 0; index < samples.length; index++) {
      const position = (start + index * step) / frameSeconds;
      const frame = Math.floor(position);
      const [before, after] = [pitches[frame], pitches[frame + 1]];
      const pitch =
        before && after
          ? before + (after - before) * (position - frame)
          : pitches[Math.round(position)];
      samples[index] = voice.next(pitch, pitch ? 0.12 : 0);
    }
  };
}
