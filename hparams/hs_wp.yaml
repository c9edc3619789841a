# An approximation of HS-Wp, sized for a CPU; see docs/papers.md.
#   python recipes/mir1k/train.py hparams/hs_wp.yaml --max_minutes 10
extends: cpu.yaml
output_folder: !ref results/<dataset>/hs_wp-<seed>

network: hs_wp
network_args:
  width: 16
  depth: 3
  dropout: 0.0
objective: salience
objective_args:
  cross_entropy: true
  pitch_weight: 0.03
