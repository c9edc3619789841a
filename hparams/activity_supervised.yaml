# The classifier baseline of score_supervised.yaml: its critic knows only who plays when.
extends: score_supervised.yaml
output_folder: !ref results/<dataset>/activity_supervised-<seed>

network_args:
  critic: classifier
  width: 128
  hidden: 192
  blocks: 4
  repeats: 1
objective_args:
  harmonic_weight: 0
  stage_shares: [0.3, 0.7]
