# Most of a drum stem's error lies where the kick meets the bass, so a second network hears only that band.
extends: majl.yaml
output_folder: results/drums/low1

# It starts from the bass's network, and goes on finding the bass too.
targets: [drums, bass]
pitch_ranges: {bass: null}
sample_rate: 4000
hop: 80
separator: compact_low
separator_from: bass
separator_args: {sources: [drums, bass]}
separation_loss: rms

dataset: multitracks
extra_datasets:
  grooves: {folder: results/drums/grooves, songs: 800}
  band_stems: {folder: results/drums/bands, songs: 300}
sampling:
  voices: {multitracks: 62, grooves: 20, band_stems: 18}
  backings: {multitracks: 85, band_stems: 15}

segment_seconds: 1.98
batch_size: 6
augmentation:
  remix_share: 0.6
  rebalance_share: 0.9
  balance_db: [-5, 4]
  gain_db: 3
  shift_semitones: 4
  voiceless_share: 0.08
  eq_share: 0.85
  eq_db: 5

max_steps: 7000
steps_per_epoch: 500
weight_averaging: 0.995
lr: 0.0015
matrix_lr: 0.005
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
  weight_decay: 0.03
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 50
  decay_share: 0.7
