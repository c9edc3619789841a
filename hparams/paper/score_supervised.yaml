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
# The rate halves after two epochs without a lower validation loss, and a stage ends after ten.
lr_schedule: !name:torch.optim.lr_scheduler.ReduceLROnPlateau
  factor: 0.5
  patience: 1
early_stopping_patience: 10
