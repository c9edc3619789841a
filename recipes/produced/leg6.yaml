# The sixth leg is short. It has more music without a voice, above all bare chords of test
# tones, which the fifth leg took for a choir.
extends: leg5.yaml
output_folder: results/produced/leg6
seed: 6

separator_from: results/produced/leg5
estimator_from: results/produced/leg5
validate_on: generated

sampling:
  voices:
    {multitracks: 26, produced_voices: 8, voices: 24, mir1k: 22, songs: 14, debian_songs: 3, generated: 3}
  backings: {multitracks: 26, debian_music: 26, mir1k: 11, songs: 8, bands: 7, generated: 22}
  leads: {soloists: 45, multitrack_solos: 30, bach10_solos: 25}
  solos: {generated: 1}
voiceless_share: 0.16

max_minutes: 11
steps_per_epoch: 5000
lr: 0.0002
matrix_lr: 0.0006
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 20
  decay_share: 0.9
