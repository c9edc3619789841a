# An approximation of CNN-Raw, sized for a CPU; see docs/papers.md.
#   python recipes/mir1k/train.py hparams/cnn_raw.yaml --max_minutes 10
extends: cpu.yaml
output_folder: !ref results/<dataset>/cnn_raw-<seed>

sample_rate: 8000
hop: 160
separator: none
estimator: cnn_raw
estimator_args:
  filters: 512
  width: 192
  blocks: 4
  hop: !ref <hop>
objective: pitch_classes

batch_size: 16
