# The mean of both networks labels released songs, which have other kits and other bands.
extends: low2.yaml
output_folder: results/drums/low3
seed: 3

targets: drums
pitch_ranges: {}
separator_from: results/drums/low2
skip_stage1: true
teacher: results/drums/teacher.safetensors
teacher_quality: fast
separation_threshold: 0

extra_datasets:
  grooves: {folder: results/drums/grooves, songs: 400}
  songs: {}
  debian_music: {packages: [fretsonfire-songs-sectoid, xmoto-data]}
sampling:
  voices: {multitracks: 55, songs: 22, debian_music: 8, grooves: 15}
  backings: {multitracks: 65, songs: 25, debian_music: 10}
augmentation:
  remix_share: 0.7
  remix_separated_share: 1.0
  rebalance_share: 1.0
  balance_db: [-10, 1]
  gain_db: 3
  shift_semitones: 4
  layered_share: 0.3
  voiceless_share: 0.06
  eq_share: 0.9
  eq_db: 5
  eq_radians: 0.4

max_steps: 1500
steps_per_epoch: 300
lr: 0.0005
matrix_lr: 0.002
