# Both stages on generated songs, in about three minutes: `make demo`. It needs no data.
# The scores show that the parts work together, and say nothing about real music.
extends: majl.yaml
output_folder: results/demo

dataset: generated
labelled_singers: 4
separator_args:
  widths: [16, 32, 48]
  lstm_size: 24
segment_seconds: 0.98
max_minutes: 2.4
steps_per_epoch: 400
