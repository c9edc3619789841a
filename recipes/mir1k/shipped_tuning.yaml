# Tunes shipped.yaml's model with dwhs_plus.
#   python recipes/mir1k/train.py recipes/mir1k/shipped_tuning.yaml
extends: shipped.yaml
output_folder: results/shipped_tuning

seed: 2
separator_from: results/shipped
estimator_from: results/shipped
extra_datasets:
  bands: {songs: 700, folder: results/shipped/bands}
  generated: {songs: 100, folder: results/shipped/generated}

method: dwhs_plus
method_args:
  doubt_from: 0

max_minutes: null
max_steps: 2000
lr: 0.0003
matrix_lr: 0.0007
