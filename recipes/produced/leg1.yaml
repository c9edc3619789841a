# The first leg of the shipped weights: the karaoke model grows into stereo and meets records.
# recipes/produced/README.md says what to install, and how to run the legs.
extends: majl.yaml
output_folder: results/produced/leg1

validate_on: studio
dataset_args: {split: singer}
extra_datasets:
  voices: {}
  songs: {}
  debian_music: {}
  bach10_solos: {}
  bands: {folder: results/produced/rendered, songs: 400, stereo: true}
  soloists: {folder: results/produced/rendered, songs: 500}
  generated: {folder: results/produced/generated, songs: 100}
sampling:
  voices: {voices: 38, mir1k: 27, songs: 33, generated: 2}
  backings: {debian_music: 42, songs: 22, mir1k: 20, bands: 16}
  leads: {soloists: 65, bach10_solos: 35}
  # Without these, a bare test tone would be one more instrument, and would get no pitch.
  solos: {generated: 1}

separator: compact_stereo
separator_args: {passes: 1, context_layers: 2}
separator_from: karaoke
estimator_from: karaoke

# The shipped weights were trained without the paper's weights, and with doubt by the clock.
method_args: {doubt_from: 0.15}
skip_stage1: true
teacher: spleeter
# The pitch is least sure in harmony and rough singing, just where the teacher's stem is needed.
separation_threshold: 0

segment_seconds: 2.98
batch_size: 3
augmentation:
  remix_share: 1.0
  remix_separated_share: 0.6
  balance_db: [-9, 4]
  gain_db: 4
  shift_semitones: 3
  high_voice_share: 0.06
  high_voice_semitones: [3, 9]
  layered_share: 0.2
  solo_share: 0.025
  voiceless_share: 0.1
  eq_share: 0.6
  eq_db: 6
  plain_share: 0.15
  transpose_share: 0.2
  sustain_share: 0.22
  pitch_correction_share: 0.2
  double_share: 0.35
  backing_vocals_share: 0.3
  backing_vocals_db: [-10, -1]
  compression_share: 0.65
  saturation_share: 0.2
  roughness_share: 0.15
  vocal_eq_share: 0.85
  stereo_reverb_share: 0.75
  delay_share: 0.2
  pan_share: 0.2
  lead_share: 0.15
  mastering_share: 0.4
  mono_share: 0.35

max_minutes: 45
steps_per_epoch: 700
lr: 0.0013
matrix_lr: 0.004
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
  weight_decay: 0.04
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 40
  decay_share: 0.7
