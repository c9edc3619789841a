# The setting of the method study; docs/method.md explains it.
#   majl study hparams/study.yaml --plan recipes/mir1k/plans/parts.yaml --jobs 2
extends: majl.yaml
output_folder: results/study

# Each arm starts from its method's own defaults, so dwhs_plus is without the paper's weights.
method_args: {}

segment_seconds: 0.98
max_steps: 1000
steps_per_epoch: 1000
