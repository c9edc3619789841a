# What else was tried on the validation singers. doubt_from keeps the rule that these rows had.
split: valid
seeds: [11]
shared: {dataset_args: {split: singer}}
arms:
  pipeline: {method: pipeline}
  naive: {method: naive}

  dwhs: {method: dwhs}
  dwhs_warmup: {method: dwhs, method_args: {warmup: 0.5}}
  dwhs_per_segment: {method: dwhs, method_args: {per_segment: true}}
  dwhs_normalised: {method: dwhs, method_args: {normalise: true}}
  dwhs_25_cents: {method: dwhs, method_args: {tolerance_cents: 25}}

  dwhs_plus: {method: dwhs_plus, method_args: {doubt_from: 0.15}}
  wrong_naive: {method: naive, corrupted_share: 0.2}
  wrong_plus: {method: dwhs_plus, method_args: {doubt_from: 0.15}, corrupted_share: 0.2}
  plus_with_case_weights: {method: dwhs_plus, method_args: {doubt_from: 0.15, case_weights: true}}
  plus_spectrum_branch:
    method_args: {doubt_from: 0.15}
    estimator: spectrum_branch
    estimator_args:
      {width: 16, scale: 2, stem_blocks: 1, mish: false, bins_per_octave: 32, hop: 320, patch_frames: 50, pooled: true}

  naive_2500_steps: {method: naive, max_steps: 2500, steps_per_epoch: 2500}
  dwhs_2500_steps: {method: dwhs, max_steps: 2500, steps_per_epoch: 2500}
  plus_2500_steps: {method: dwhs_plus, method_args: {doubt_from: 0.15}, max_steps: 2500, steps_per_epoch: 2500}

  few_naive: {method: naive, labelled_singers: 3}
  few_remixed: {method: naive, labelled_singers: 3, augmentation: {remix_separated_share: 1.0}}
  few_calibrated: {method: naive, labelled_singers: 3, calibrate_confidence: true}
  few_second_round: {method: naive, labelled_singers: 3, teacher: few_naive}
