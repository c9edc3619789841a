# The recipe for the weights named karaoke; docs/model-card.md describes them.
#   python recipes/mir1k/train.py hparams/karaoke.yaml
# Rendering the bands needs FluidSynth and two free sound fonts. On Debian:
#   apt-get install fluidsynth fluid-soundfont-gm timgm6mb-soundfont
extends: majl.yaml
output_folder: results/karaoke

dataset_args: {split: singer}
extra_datasets:
  bands: {songs: 700}
  generated: {songs: 100}

separator_args:
  widths: [32, 64, 96]
  bands: [[128, 2], [128, 4], [256, 16]]
  lstm_size: 48
  passes: 2
estimator_args:
  width: 32
method: dwhs
method_args:
  warmup: 0.7

augmentation:
  remix_share: 0.98
  balance_db: [-8, 5]
  gain_db: 5
  shift_semitones: 3.5
  high_voice_share: 0.1
  high_voice_semitones: [3, 11]
  layered_share: 0.15
  solo_share: 0.06
  voiceless_share: 0.05
  eq_share: 0.6
  eq_db: 7
  reverb_share: 0.2

max_minutes: 122
steps_per_epoch: 2000
lr: 0.002
matrix_lr: 0.005
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
  weight_decay: 0.04
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 100
  decay_share: 0.8
ckpt_interval_minutes: 1
