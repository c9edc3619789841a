# JEPOO (Wei et al. 2023) with the paper's size and settings. Needs a GPU.
# For its mixed training, add --extra_datasets '{mdb_stem_synth: FOLDER}'.
extends: adam.yaml
output_folder: !ref results/<dataset>/paper-jepoo-<seed>

dataset: maps
hop: 512
network: jepoo
network_args: {}
objective: jepoo
objective_args: {}

# 400 frames.
segment_seconds: 12.768
batch_size: 16
# To fit a 24 GB card; see docs/training.md.
recompute_activations: true
lr: 0.0005
steps_per_epoch: 2000
lr_schedule: !new:majl_plugins.StepDecay
  factor: 0.98
  epochs: 5
