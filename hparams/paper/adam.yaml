# What the paper-size systems other than MAJL share. It is not a recipe by itself.
seed: 1
dataset: mir1k
data_folder: null

lr: 0.001
opt_class: !name:torch.optim.Adam
  lr: !ref <lr>
lr_schedule: !new:majl_plugins.StepDecay
  factor: 1.0
precision: fp32

# No paper here states a budget.
number_of_epochs: 100
