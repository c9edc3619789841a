# The note network of the shipped weights learns from what the trained halves hear.
extends: majl.yaml
output_folder: results/sung_notes

dataset: song_notes
extra_datasets:
  ssvd: {}
  debian_music: {packages: [fretsonfire-songs-sectoid, drascula-music, xmoto-data]}

separator: compact_stereo
separator_from: results/produced/vocals
estimator_from: results/produced/vocals
note_network: {width: 64}
objective: sung_notes
objective_args: {solos: [ssvd]}

segment_seconds: 3
batch_size: 12
max_steps: 1500
steps_per_epoch: 1500
precision: fp32
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
  weight_decay: 0.1
