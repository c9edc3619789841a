# Asteroid's Conv-TasNet, sized for a CPU. Needs `pip install asteroid`.
# The arguments are those of asteroid.models.ConvTasNet. Long filters keep the frame rate low.
extends: majl.yaml

separator: asteroid_convtasnet
separator_args:
  kernel_size: 512
  stride: 160
  n_filters: 512
  encoder_activation: relu
  bn_chan: 96
  hid_chan: 192
  skip_chan: 96
  n_blocks: 5
  n_repeats: 2

lr: 0.002
matrix_lr: 0.005
