# In a remix the kick seldom falls on a note of the bass, so this leg keeps more songs as they were played.
extends: wide1.yaml
output_folder: results/drums/wide2
seed: 2

separator_from: results/drums/wide1

extra_datasets:
  grooves: {folder: results/drums/grooves, songs: 800}
  band_stems: {folder: results/drums/bands, songs: 300}
  produced_voices: {}
sampling:
  voices: {multitracks: 75, grooves: 10, band_stems: 15}
  backings: {multitracks: 85, band_stems: 10, produced_voices: 5}

augmentation:
  remix_share: 0.4
  balance_db: [-9, 1]
  gain_db: 4
  shift_semitones: 4.5
  layered_share: 0.3
  voiceless_share: 0.1
  eq_share: 0.9
  eq_db: 7
  reverb_share: 0.1

max_steps: 1500
steps_per_epoch: 300
lr: 0.0008
matrix_lr: 0.002
