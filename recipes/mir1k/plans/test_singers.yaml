# The paper's weights, and the forms that won on the validation singers. See docs/study.md.
split: test
seeds: [1, 2, 3, 4, 5]
arms:
  naive: {method: naive}
  dwhs: {method: dwhs, method_args: {cap: 2}}
  dwhs_best_cap:
    best_of: {plan: caps.yaml, arms: [cap_5, cap_10, pitch_cap_5, pitch_cap_10]}
    method: dwhs
  dwhs_plus: {method: dwhs_plus, method_args: {case_weights: false}}
  dwhs_plus_weights_on:
    best_of: {plan: plus.yaml, arms: [cap_2, best_cap]}
    method: dwhs_plus
gains_over:
  naive: [dwhs, dwhs_best_cap, dwhs_plus, dwhs_plus_weights_on]
  dwhs_plus: [dwhs_plus_weights_on]
