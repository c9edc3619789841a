# The separator's last leg has more held notes, which the sixth leg took for an instrument.
extends: leg6.yaml
output_folder: results/produced/leg7
seed: 9

separator_from: results/sung_notes
estimator_from: results/sung_notes
teacher: results/sung_notes
teacher_quality: fast
validate_on: multitracks

extra_datasets:
  voices: {}
  produced_voices: {}
  multitracks: {}
  multitrack_solos: {}
  songs: {}
  debian_music: {}
  bach10_solos: {}
  soloists: {folder: results/produced/rendered, songs: 150}
  generated: {folder: results/produced/tones, songs: 300, glide_share: 0.5, even_share: 0.35}
sampling:
  voices: {multitracks: 28, produced_voices: 8, voices: 22, mir1k: 22, songs: 12, generated: 8}
  backings: {multitracks: 34, debian_music: 34, mir1k: 13, songs: 9, generated: 10}
  leads: {soloists: 45, multitrack_solos: 30, bach10_solos: 25}
  solos: {generated: 1}
voiceless_share: 0.11
sustain_share: 0.33

max_minutes: null
max_steps: 700
lr: 0.00015
matrix_lr: 0.00045
