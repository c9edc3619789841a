# Both of the paper's claims on the test singers, in the forms that won on the validation singers.
# For Stage II, Voices has stems but no pitch, and Songs has neither. See docs/method.md.
split: test
seeds: [1, 2, 3, 4, 5]
shared: {dataset_args: {split: singer}}
arms:
  # Its Stage I sees MIR-1K alone, and so compares with naive.
  dwhs:
    best_of: {plan: caps.yaml, arms: [cap_2, cap_5, cap_10, pitch_cap_5, pitch_cap_10]}
    method: dwhs
    extra_datasets: {voices: {}, songs: {}}
  control:
    best_of: {plan: caps.yaml, arms: [cap_2, cap_5, cap_10, pitch_cap_5, pitch_cap_10]}
    method: dwhs
    extra_datasets: {voices: {}, songs: {}}
    use_pseudo_labels: false
  naive: {method: naive}
  default:
    best_of: {plan: plus.yaml, arms: [cap_2, pitch_cap_2, late_pitch_cap_2]}
    method: dwhs_plus
    # The rule of doubt that these rows were measured with.
    method_args: {doubt_from: 0.15}
also_score: [studio]
gains_over:
  naive: [dwhs_stage1, default]
  control: [dwhs_stage2]
  dwhs_stage1: [dwhs_stage2, control]
