# The joint U-Nets of Jansson et al. 2019 at the paper's size. Needs a GPU.
extends: adam.yaml
output_folder: !ref results/<dataset>/paper-stacked_unet-<topology>-<seed>

# As in the MAJL paper's Table 2, which this system is a row of.
dataset_args: {split: random}

topology: spsp
sample_rate: 22050
hop: 256
network: stacked_unet
network_args:
  topology: !ref <topology>
# The paper's salience comes from a teacher: --objective_args '{teacher: shipped}'
objective: salience
objective_args: {}

# 128 frames.
segment_seconds: 1.475
batch_size: 16
