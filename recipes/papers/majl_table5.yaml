# The MAJL paper's Table 5 for one pair of networks, on its random split. It has not been run.
# `dwhs` is Stage I alone, where the paper's row also learns from MUSDB18 and MIR-ST500.
#   majl study paper/unet_harmof0.yaml --plan recipes/papers/majl_table5.yaml --jobs 3
split: test
seeds: [1]
shared: {dataset_args: {split: random}}
arms:
  pipeline: {method: pipeline}
  naive: {method: naive}
  dwhs: {method: dwhs}
gains_over:
  pipeline: [naive, dwhs]
  naive: [dwhs]
scores: [sdr, gnsdr, rpa, rca]
