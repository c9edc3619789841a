# Only the lead's decoder learns. The legs had so many further voices that it gave the backing too much.
extends: leg6.yaml
output_folder: results/produced/lead
seed: 8

separator_from: results/produced/leg6
estimator_from: results/produced/leg6
freeze_separator: true
freeze_estimator: true
method: naive
method_args: {}
objective_args: {solos: [mir1k, voices]}
validate_on: multitracks

extra_datasets:
  voices: {}
  multitracks: {}
  debian_music: {packages: [fretsonfire-songs-sectoid, xmoto-data]}
sampling:
  voices: {multitracks: 45, voices: 30, mir1k: 25}
  backings: {multitracks: 55, debian_music: 30, mir1k: 15}
# lead2.yaml changes these.
plain_share: 0.05
backing_vocals_share: 0.35
mono_share: 0.15
augmentation:
  remix_share: 1.0
  balance_db: [-8, 4]
  gain_db: 4
  shift_semitones: 3
  high_voice_share: 0.06
  high_voice_semitones: [3, 9]
  layered_share: 0.2
  eq_share: 0.6
  eq_db: 6
  plain_share: !ref <plain_share>
  transpose_share: 0.25
  sustain_share: 0.22
  pitch_correction_share: 0.2
  double_share: 0.3
  backing_vocals_share: !ref <backing_vocals_share>
  backing_vocals_db: [-12, -2]
  choir_share: 0.06
  answer_share: 0.12
  speech_share: 0.06
  compression_share: 0.65
  saturation_share: 0.2
  roughness_share: 0.2
  vocal_eq_share: 0.75
  stereo_reverb_share: 0.6
  delay_share: 0.2
  long_tail_share: 0.1
  pan_share: 0.1
  mastering_share: 0.4
  mono_share: !ref <mono_share>

batch_size: 4
max_minutes: 10
lr: 0.0004
matrix_lr: 0.0012
