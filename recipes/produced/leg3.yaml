# The third leg stays at a high rate for most of its time, because the fourth goes on from it.
extends: leg2.yaml
output_folder: results/produced/leg3
seed: 3

separator_from: results/produced/leg2
estimator_from: results/produced/leg2
teacher: [spleeter, results/produced/leg2]

# Scales of even test tones, which the second leg took for an instrument.
extra_datasets:
  voices: {}
  songs: {}
  debian_music: {}
  bach10_solos: {}
  bands: {folder: results/produced/rendered, songs: 400, stereo: true}
  soloists: {folder: results/produced/rendered, songs: 500}
  generated: {folder: results/produced/tones, songs: 300, glide_share: 0.5, even_share: 0.35}

# A lower weight on the true pitch calls fewer frames voiced.
positive_weight: 2
batch_size: 4
max_minutes: 32
steps_per_epoch: 5000
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 40
  decay_share: 0.25
