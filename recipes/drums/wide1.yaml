# The wide network of the drums: real multitracks, and grooves on sampled kits over many accompaniments.
extends: majl.yaml
output_folder: results/drums/wide1

targets: drums
dataset: multitracks
extra_datasets:
  grooves: {folder: results/drums/grooves, songs: 800}
  band_stems: {folder: results/drums/bands, songs: 300}
  voices: {}
  produced_voices: {}
sampling:
  voices: {multitracks: 55, grooves: 40, band_stems: 5}
  backings: {multitracks: 80, band_stems: 20}
  leads: {voices: 3, produced_voices: 1}

# A network that knows the voice has learned much of what else there is in a song.
separator: compact_stereo
separator_from: shipped
separation_loss: {l1: 0.5, mse: 2}

segment_seconds: 1.48
batch_size: 4
augmentation:
  remix_share: 0.85
  balance_db: [-11, 2]
  gain_db: 4
  shift_semitones: 3.5
  layered_share: 0.45
  solo_share: 0.02
  voiceless_share: 0.06
  eq_share: 0.8
  eq_db: 6
  lead_share: 0.3
  vocal_eq_share: 0.5
  stereo_reverb_share: 0.4
  mastering_share: 0.4
  mono_share: 0.1

max_steps: 4000
steps_per_epoch: 500
weight_averaging: 0.995
lr: 0.0015
matrix_lr: 0.004
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
  weight_decay: 0.02
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 50
  decay_share: 0.7
