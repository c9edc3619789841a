# A wider estimator learns from the sixth leg's stems, which are worked out once.
extends: leg6.yaml
output_folder: results/produced/pitch
seed: 7

separator_from: results/produced/leg6
estimator_from: results/produced/leg6
estimator_args: {width: 40}
objective: pitch_on_stems
objective_args: {stems: 3000}
validate_on: mir1k

extra_datasets:
  voices: {}
  multitracks: {}
  multitrack_solos: {}
  songs: {}
  debian_music: {packages: [fretsonfire-songs-sectoid, drascula-music, xmoto-data]}
  bach10_solos: {}
  soloists: {folder: results/produced/rendered, songs: 300}
  generated: {folder: results/produced/tones, songs: 300, glide_share: 0.5, even_share: 0.35}
# Mostly MIR-1K, the only real singing here whose pitch is not model-labelled.
sampling:
  voices: {mir1k: 50, voices: 20, multitracks: 8, songs: 14, generated: 8}
  backings: {multitracks: 25, debian_music: 35, mir1k: 25, songs: 8, generated: 7}
  leads: {soloists: 50, multitrack_solos: 25, bach10_solos: 25}
  solos: {generated: 1}
augmentation:
  remix_share: 1.0
  remix_separated_share: 0.6
  balance_db: [-6, 4]
  shift_semitones: 3
  high_voice_share: 0.06
  high_voice_semitones: [3, 9]
  layered_share: 0.2
  solo_share: 0.04
  voiceless_share: 0.1
  eq_share: 0.6
  plain_share: 0.35
  transpose_share: 0.2
  sustain_share: 0.2
  steady_share: 0.35
  pitch_correction_share: 0.2
  double_share: 0.25
  backing_vocals_share: 0.25
  backing_vocals_db: [-10, -2]
  speech_share: 0.04
  compression_share: 0.65
  saturation_share: 0.2
  roughness_share: 0.15
  vocal_eq_share: 0.75
  stereo_reverb_share: 0.7
  delay_share: 0.2
  long_tail_share: 0.2
  pan_share: 0.1
  lead_share: 0.15
  mastering_share: 0.4
  mono_share: 0.3

positive_weight: 2.5
segment_seconds: 1.98
batch_size: 6
max_minutes: 9
steps_per_epoch: 100000
lr: 0.002
matrix_lr: 0.005
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 40
  decay_share: 0.9
