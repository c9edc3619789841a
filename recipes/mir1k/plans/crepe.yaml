# An estimator that starts out trained, so that case 3 points at the separator from the first step.
# It needs the crepe extra. See docs/method.md.
split: valid
seeds: [11, 12]
shared:
  dataset_args: {split: singer}
  # Unlike crepe_tiny, this name for the same network may train in bfloat16.
  estimator: crepe
  estimator_from: torchcrepe/tiny
  # Lower rates, to keep what CREPE knows.
  lr: 0.0013
  matrix_lr: 0.004
  max_steps: 400
arms:
  naive: {method: naive}
  cap_5: {method: dwhs, method_args: {cap: 5}}
gains_over:
  naive: [cap_5]
