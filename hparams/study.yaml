# The setting of the method study; docs/study.md explains it.
#   majl study hparams/study.yaml --jobs 2
extends: majl.yaml
output_folder: results/study

segment_seconds: 0.98
max_steps: 1000
steps_per_epoch: 1000
