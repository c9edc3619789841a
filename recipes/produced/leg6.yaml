# The separator's last leg is short. It has more music without a voice, above all bare chords of test
# tones, which the fifth leg took for a choir.
extends: leg5.yaml
output_folder: results/produced/leg6
seed: 6

separator_from: results/produced/leg5
estimator_from: results/produced/leg5
validate_on: generated

sampling:
  voices:
    {multitracks: 26, produced_voices: 8, voices: 24, mir1k: 22, songs: 14, debian_songs: 3, generated: 3}
  backings: {multitracks: 26, debian_music: 26, mir1k: 11, songs: 8, bands: 7, generated: 22}
  leads: {soloists: 45, multitrack_solos: 30, bach10_solos: 25}
  solos: {generated: 1}
augmentation:
  remix_share: 1.0
  remix_separated_share: 0.6
  balance_db: [-8, 4]
  gain_db: 4
  shift_semitones: 3
  high_voice_share: 0.06
  high_voice_semitones: [3, 9]
  layered_share: 0.2
  solo_share: 0.03
  voiceless_share: 0.16
  eq_share: 0.6
  eq_db: 6
  plain_share: 0.1
  transpose_share: 0.25
  sustain_share: 0.22
  steady_share: 0.35
  pitch_correction_share: 0.2
  double_share: 0.2
  backing_vocals_share: 0.52
  backing_vocals_db: [-10, 0]
  choir_share: 0.12
  answer_share: 0.25
  speech_share: 0.06
  compression_share: 0.65
  saturation_share: 0.2
  roughness_share: 0.15
  vocal_eq_share: 0.75
  stereo_reverb_share: 0.6
  delay_share: 0.2
  long_tail_share: 0.2
  pan_share: 0.1
  lead_share: 0.15
  mastering_share: 0.4
  mono_share: 0.17

max_minutes: 11
steps_per_epoch: 5000
lr: 0.0002
matrix_lr: 0.0006
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 20
  decay_share: 0.9
