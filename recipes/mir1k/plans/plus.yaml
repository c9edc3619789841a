# dwhs_plus without and with the paper's weights, on true and on wrong labels. See docs/study.md.
split: valid
seeds: [11, 12]
shared: {method: dwhs_plus}
arms:
  weights_off: {method_args: {case_weights: false}}
  cap_2: {method_args: {case_weights: true, cap: 2}}
  best_cap:
    best_of: {plan: caps.yaml, arms: [cap_5, cap_10, pitch_cap_5, pitch_cap_10]}
    method: dwhs_plus
    method_args: {case_weights: true}
  wrong_weights_off: {method_args: {case_weights: false}, corrupted_share: 0.2}
  wrong_cap_2: {method_args: {case_weights: true, cap: 2}, corrupted_share: 0.2}
  wrong_best_cap:
    best_of: {plan: caps.yaml, arms: [cap_5, cap_10, pitch_cap_5, pitch_cap_10]}
    method: dwhs_plus
    method_args: {case_weights: true}
    corrupted_share: 0.2
gains_over:
  weights_off: [cap_2, best_cap]
  wrong_weights_off: [wrong_cap_2, wrong_best_cap]
