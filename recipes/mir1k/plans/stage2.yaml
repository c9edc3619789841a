# Stage II as in the paper: its method and threshold, and data from outside MIR-1K.
# Voices has stems but no pitch, and Songs has neither. See docs/study.md.
split: test
seeds: [1, 2, 3, 4, 5]
shared:
  method: dwhs
  extra_datasets: {voices: {}, songs: {}}
arms:
  majl: {confidence_threshold: 0.7}
  control: {use_pseudo_labels: false}
also_score: [studio]
gains_over:
  control: [majl_stage2]
  majl_stage1: [majl_stage2, control]
