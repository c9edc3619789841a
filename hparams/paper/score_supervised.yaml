# Hung et al. 2021 with the paper's size and settings. Needs a GPU.
extends: adam.yaml
output_folder: !ref results/<dataset>/paper-<objective>-<seed>

dataset: slakh
instruments: null
hop: 500
network: score_tcn
network_args: {}
objective: score_supervised
objective_args: {}

segment_seconds: 4.0
batch_size: 16
# In place of the paper's halving on a plateau.
lr_schedule: !new:majl_plugins.StepDecay
  factor: 0.5
  epochs: 20
