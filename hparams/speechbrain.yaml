# SpeechBrain's SepFormer, sized for a CPU. Long filters keep the frame rate low.
extends: majl.yaml

separator: speechbrain_sepformer
separator_args:
  kernel_size: 512
  filters: 512
  width: 128
  blocks: 1
  layers: 2
  heads: 4
  feedforward: 256
  chunk_size: 20

lr: 0.002
matrix_lr: 0.005
