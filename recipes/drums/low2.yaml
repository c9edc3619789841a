# The low network would learn its 24 real kits by heart, so this leg has more grooves and turns their phases.
extends: low1.yaml
output_folder: results/drums/low2
seed: 2

separator_from: results/drums/low1
sampling:
  voices: {multitracks: 52, grooves: 26, band_stems: 22}
  backings: {multitracks: 85, band_stems: 15}
augmentation:
  remix_share: 0.68
  rebalance_share: 1.0
  balance_db: [-7, 3]
  gain_db: 3
  shift_semitones: 5
  voiceless_share: 0.08
  eq_share: 0.95
  eq_db: 6
  eq_radians: 0.6

max_steps: 2400
steps_per_epoch: 400
lr: 0.001
matrix_lr: 0.004
