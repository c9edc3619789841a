# The shipped bass: real multitracks with pYIN's labels, and rendered bands with exact notes.
extends: majl.yaml
output_folder: results/bass/leg1

targets: bass
dataset: multitracks
extra_datasets:
  band_stems: {folder: results/bass/rendered, songs: 500}
  voices: {}
sampling:
  voices: {multitracks: 72, band_stems: 28}
  backings: {multitracks: 78, band_stems: 17, voices: 5}

# At 4 kHz a step is cheap, and a bin is narrow enough for the lowest string.
sample_rate: 4000
hop: 80
separator: compact_low
estimator: compact_low

method_args: {doubt_from: 0.15}
skip_stage1: true
teacher: pyin
# pYIN is seldom sure of a bass, even where it is right.
confidence_threshold: 0.5

segment_seconds: 2.98
batch_size: 4
augmentation:
  remix_share: 0.6
  rebalance_share: 0.8
  balance_db: [-9, 5]
  gain_db: 4
  shift_semitones: 4.5
  layered_share: 0.4
  solo_share: 0.02
  voiceless_share: 0.12
  eq_share: 0.8
  eq_db: 7
  reverb_share: 0.1

max_minutes: 70
steps_per_epoch: 1000
weight_averaging: 0.998
lr: 0.003
matrix_lr: 0.007
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
  weight_decay: 0.04
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 100
  decay_share: 0.8
