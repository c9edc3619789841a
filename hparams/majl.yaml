# MAJL with the compact models, sized for a CPU. docs/training.md explains every key.
#   python recipes/mir1k/train.py hparams/majl.yaml --data_folder MIR-1K --max_minutes 10

seed: 1
# Without one, it is named after the run: results/mir1k/compact-compact-dwhs_plus-1.
output_folder: null

# Data. Without data_folder, the dataset is looked for in $MAJL_DATA and data/.
dataset: mir1k
data_folder: null
dataset_args: {}
labelled_singers: null
musdb18_folder: null
mir_st500_folder: null
extra_datasets: {}

# The model. Each half is a class, with any arguments below it, or a name from `majl plugins`.
sample_rate: 16000
hop: 320
separator: !new:majl_plugins.CompactSeparator
estimator: !new:majl_plugins.CompactEstimator

# How the two losses are joined. The run gives the method the estimator's pitch grid.
# By name, it is pipeline, naive, dwhs (the paper's), dwhs_plus (this one) or pareto.
method: !name:majl_plugins.DynamicWeightsPlus
  # The paper's learned weights (DWHS), in the form that did best in docs/method.md.
  case_weights: true
  correct: pitch
  warmup: 0.5
confidence_threshold: 0.7
pitch_loss_weight: 4
positive_weight: 3
blur_cents: 25

segment_seconds: 1.98
batch_size: 4
augmentation:
  remix_share: 1.0
  balance_db: [-4, 4]
  gain_db: 3
  shift_semitones: 3

# The budget. number_of_epochs applies when neither limit is set.
max_minutes: null
max_steps: null
number_of_epochs: 10
steps_per_epoch: 1000
early_stopping_patience: null

lr: 0.004
matrix_lr: 0.01
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 40
  decay_share: 0.7

train_logger: null
tensorboard: true

# SpeechBrain's run options. auto is bf16 where the hardware has it.
precision: auto
max_grad_norm: 1.0
ckpt_interval_minutes: 2
