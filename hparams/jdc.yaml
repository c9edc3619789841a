# JDC (Kum and Nam 2019), sized for a CPU; see docs/papers.md.
#   python recipes/mir1k/train.py hparams/jdc.yaml --max_minutes 10
extends: cpu.yaml
output_folder: !ref results/<dataset>/jdc-<seed>

sample_rate: 8000
hop: 160
separator: none
estimator: jdc
estimator_args:
  widths: [8, 32, 48, 64]
  lstm_size: 96
  dropout: 0.0
  bins_per_semitone: 4
  last_pool: 1
  hop: !ref <hop>
  patch_frames: null
  pooled: true
objective: pitch_classes

segment_seconds: 0.62
batch_size: 8
