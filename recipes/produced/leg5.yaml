# The fifth leg meets real multitracks, whose lead instruments teach it what is no voice.
extends: leg4.yaml
output_folder: results/produced/leg5
seed: 5

separator_from: shipped
estimator_from: shipped
teacher: shipped
teacher_quality: best

extra_datasets:
  voices: {}
  produced_voices: {}
  multitracks: {}
  multitrack_solos: {}
  songs: {}
  debian_songs: {songs: 3}
  debian_music: {}
  bach10_solos: {}
  bands: {folder: results/produced/rendered, songs: 200, stereo: true}
  soloists: {folder: results/produced/rendered, songs: 300}
  generated: {folder: results/produced/tones, songs: 300, glide_share: 0.5, even_share: 0.35}
sampling:
  voices:
    {multitracks: 26, produced_voices: 12, voices: 20, mir1k: 20, songs: 15, debian_songs: 5, generated: 2}
  backings: {multitracks: 38, debian_music: 26, mir1k: 14, songs: 10, bands: 9, generated: 3}
  leads: {soloists: 45, multitrack_solos: 30, bach10_solos: 25}
  solos: {generated: 1}

batch_size: 6
max_minutes: 30
steps_per_epoch: 5000
lr: 0.0005
matrix_lr: 0.0015
