# The table of recipes/mir1k/README.md: each recipe with its own networks. It needs the asteroid extra.
#   majl study hparams/majl.yaml --plan recipes/mir1k/plans/networks.yaml --records recipes/mir1k/plans --jobs 2
split: test
seeds: [1]
scores: [sdr, gnsdr, rpa, oa]
shared: {dataset_args: {split: singer}}
arms:
  compact: {max_steps: 1000}
  asteroid: {recipe: asteroid.yaml, max_steps: 1000}
  speechbrain: {recipe: speechbrain.yaml, max_steps: 1000}
  unet_harmof0: {recipe: small/unet_harmof0.yaml, max_steps: 500}
  unet_crepe: {recipe: small/unet_crepe.yaml, max_steps: 500}
  resunet_harmof0: {recipe: small/resunet_harmof0.yaml, max_steps: 500}
  resunet_crepe: {recipe: small/resunet_crepe.yaml, max_steps: 500}
