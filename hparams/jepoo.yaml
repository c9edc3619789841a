# JEPOO (Wei et al. 2023) on piano and singing together, sized for a CPU; see docs/papers.md.
#   python recipes/maps/train.py hparams/jepoo.yaml
# SSVD is looked for beside MAPS too. For MAPS alone, add --extra_datasets null.
extends: cpu.yaml
output_folder: !ref results/<dataset>/jepoo-<seed>

dataset: maps
extra_datasets:
  ssvd: null

hop: 512
network: jepoo
network_args:
  tasks: [pitch, onset, offset]
  per_key: true
  shared_widths: [32, 32]
  stack_widths: [16]
  lstm_size: 16
  fusion_size: 4
  dropout: 0.0
  peaks: true
objective: jepoo
objective_args:
  # Table 2: weights are equal, pareto or modulated, and a focus above 0 makes the loss focal.
  weights: modulated
  focus: 0.0
  positive_weight: 3
  pitch_positive_weight: 2

segment_seconds: 2.5
number_of_epochs: 2
steps_per_epoch: 2000
augmentation:
  gain_db: 6
  shift_semitones: 3
  eq_share: 0.7
  eq_db: 8
  reverb_share: 0.4
