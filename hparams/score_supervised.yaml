# Separation learned from scores alone (Hung et al. 2021), sized for a CPU; see docs/papers.md.
#   python recipes/bach10/train.py hparams/score_supervised.yaml
extends: cpu.yaml
output_folder: !ref results/<dataset>/<objective>-<seed>

dataset: bach10
# By default, the instruments that the training scores have.
instruments: null

hop: 500
network: score_tcn
network_args:
  critic: transcriptor
  width: 128
  hidden: 192
  blocks: 4
  repeats: 1
objective: score_supervised
objective_args:
  harmonic_weight: 1.0
  harmonic_cents: 25

segment_seconds: 2.0
batch_size: 8
augmentation:
  gain_db: 3
  shift_semitones: 4
  eq_share: 0.5
  eq_db: 5
# For each of the three stages.
number_of_epochs: 1
steps_per_epoch: 1000
