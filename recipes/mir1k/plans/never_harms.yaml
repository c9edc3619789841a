# The main recipe's method against the plain sum, for four pairs of networks. It needs the asteroid extra.
#   majl study hparams/majl.yaml --plan recipes/mir1k/plans/never_harms.yaml --records recipes/mir1k/plans --jobs 2
# The aims: no more than 1 point of RPA and 0.1 dB behind, and 1.5 points ahead with wrong labels.
split: valid
seeds: [11, 12, 13]
shared: {dataset_args: {split: singer}, max_steps: 1000, steps_per_epoch: 1000}
arms:
  compact_naive: {segment_seconds: 0.98, method: naive}
  compact_default: {segment_seconds: 0.98}
  crepe_naive: {recipe: small/unet_crepe.yaml, max_steps: 500, method: naive}
  crepe_default: {recipe: small/unet_crepe.yaml, max_steps: 500}
  harmof0_naive: {recipe: small/unet_harmof0.yaml, max_steps: 500, method: naive}
  harmof0_default: {recipe: small/unet_harmof0.yaml, max_steps: 500}
  asteroid_naive: {recipe: asteroid.yaml, max_steps: 500, segment_seconds: 0.98, method: naive}
  asteroid_default: {recipe: asteroid.yaml, max_steps: 500, segment_seconds: 0.98}
  # The compact pair, with a fifth of the labels wrong.
  wrong_naive: {segment_seconds: 0.98, corrupted_share: 0.2, method: naive}
  wrong_default: {segment_seconds: 0.98, corrupted_share: 0.2}
gains_over:
  compact_naive: [compact_default]
  crepe_naive: [crepe_default]
  harmof0_naive: [harmof0_default]
  asteroid_naive: [asteroid_default]
  wrong_naive: [wrong_default]
