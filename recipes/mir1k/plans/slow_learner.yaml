# With doubt by the clock, which part of the method holds back a CREPE that starts untrained. See docs/method.md.
split: valid
seeds: [11, 12]
shared: {dataset_args: {split: singer}, separator: unet_small, estimator: crepe_small, segment_seconds: 0.62, batch_size: 6, max_steps: 500}
arms:
  naive: {method: naive}
  default: {method: dwhs_plus, method_args: {case_weights: true, correct: pitch, warmup: 0.5, doubt_from: 0.15}}
  weights_off: {method: dwhs_plus, method_args: {case_weights: false, doubt_from: 0.15}}
  no_doubt: {method: dwhs_plus, method_args: {case_weights: true, correct: pitch, warmup: 0.5, doubt_from: 1}}
gains_over:
  naive: [default, weights_off, no_doubt]
