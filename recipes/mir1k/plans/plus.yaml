# dwhs_plus without and with the paper's weights. See docs/method.md.
split: valid
seeds: [11, 12]
# doubt_from keeps the rule that these rows were measured with.
shared: {dataset_args: {split: singer}, method: dwhs_plus, method_args: {doubt_from: 0.15}}
arms:
  weights_off: {method_args: {case_weights: false}}
  cap_2: {method_args: {case_weights: true, cap: 2}}
  pitch_cap_2: {method_args: {case_weights: true, cap: 2, correct: pitch}}
  late_pitch_cap_2: {method_args: {case_weights: true, cap: 2, correct: pitch, warmup: 0.5}}
gains_over:
  weights_off: [cap_2, pitch_cap_2, late_pitch_cap_2]
