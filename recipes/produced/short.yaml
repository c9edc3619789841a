# The same recipe for an hour of one core, from trained weights.
extends: vocals.yaml
output_folder: results/produced/short

model_from: shipped
# The note network has learned from this estimator.
freeze_estimator: true
teacher: shipped
teacher_quality: fast

extra_datasets:
  voices: {}
  produced_voices: {}
  multitracks: {}
  multitrack_solos: {}
  songs: {}
  debian_songs: {songs: 3}
  debian_music: {}
  bach10_solos: {}
  bands: {folder: results/produced/bands, songs: 100, stereo: true}
  soloists: {folder: results/produced/soloists, songs: 300}
  synthesisers: {folder: results/produced/synthesisers, songs: 200}
  generated: {folder: results/produced/tones, songs: 300, glide_share: 0.5, even_share: 0.35}

batch_size: 3
max_steps: 3000
steps_per_epoch: 500
weight_averaging: 0.997
lr: 0.0003
matrix_lr: 0.0009
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 40
  decay_share: 0.8
