# What the CPU presets of the systems other than MAJL share. It is not a recipe by itself.
seed: 1
dataset: mir1k
data_folder: null

segment_seconds: 1.26
batch_size: 4
augmentation:
  remix_share: 1.0
  balance_db: [-4, 4]
  gain_db: 3
  shift_semitones: 3

# number_of_epochs applies when neither limit is set.
max_minutes: null
max_steps: null
number_of_epochs: 4
steps_per_epoch: 2500

lr: 0.004
matrix_lr: 0.01
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 40
  decay_share: 0.7

precision: auto
max_grad_norm: 1.0
ckpt_interval_minutes: 2
