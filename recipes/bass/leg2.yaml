# Twenty-one basses are too few, so the first leg's model labels released songs to learn from.
extends: leg1.yaml
output_folder: results/bass/leg2
seed: 2

separator_from: results/bass/leg1
estimator_from: results/bass/leg1
teacher: results/bass/leg1
separation_threshold: 0
# The first leg was too slow to call a frame voiced: on the validation songs, 0.3 beat 0.5.
positive_weight: 7

extra_datasets:
  band_stems: {folder: results/bass/rendered, songs: 200}
  songs: {}
  debian_music: {packages: [fretsonfire-songs-sectoid, fretsonfire-songs-muldjord, xmoto-data]}
sampling:
  voices: {multitracks: 52, songs: 24, debian_music: 12, band_stems: 12}
  backings: {multitracks: 72, songs: 14, debian_music: 6, band_stems: 8}

augmentation:
  remix_share: 0.55
  remix_separated_share: 1.0
  rebalance_share: 0.8
  balance_db: [-10, 3]
  gain_db: 4
  shift_semitones: 3.5
  layered_share: 0.3
  solo_share: 0.02
  voiceless_share: 0.2
  eq_share: 0.8
  eq_db: 7

max_minutes: 20
steps_per_epoch: 600
lr: 0.001
matrix_lr: 0.002
