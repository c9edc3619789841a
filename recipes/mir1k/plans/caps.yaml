# The paper's weights with other caps, and with correctness by pitch alone. See docs/method.md.
split: valid
seeds: [11, 12]
shared: {dataset_args: {split: singer}}
arms:
  naive: {method: naive}
  cap_2: {method: dwhs, method_args: {cap: 2}}
  cap_5: {method: dwhs, method_args: {cap: 5}}
  cap_10: {method: dwhs, method_args: {cap: 10}}
  pitch_cap_5: {method: dwhs, method_args: {cap: 5, correct: pitch}}
  pitch_cap_10: {method: dwhs, method_args: {cap: 10, correct: pitch}}
gains_over:
  naive: [cap_2, cap_5, cap_10, pitch_cap_5, pitch_cap_10]
