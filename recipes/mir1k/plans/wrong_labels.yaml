# Whether the paper's weights cost dwhs_plus its robustness to wrong labels. See docs/method.md.
split: valid
seeds: [11, 12]
# doubt_from keeps the rule that these rows were measured with.
shared: {dataset_args: {split: singer}, method: dwhs_plus, method_args: {doubt_from: 0.15}}
arms:
  weights_off: {method_args: {case_weights: false}, corrupted_share: 0.2}
  weights_on:
    best_of: {plan: plus.yaml, arms: [cap_2, pitch_cap_2, late_pitch_cap_2]}
    corrupted_share: 0.2
gains_over:
  weights_off: [weights_on]
