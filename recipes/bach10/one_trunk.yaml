# One separator for Bach10's four instruments against one for each, and multi_stft against l1.
#   majl study recipes/bach10/instruments.yaml --plan recipes/bach10/one_trunk.yaml --records recipes/bach10 --jobs 2
split: test
seeds: [1, 2, 3]
shared: {max_steps: 450, steps_per_epoch: 450}
scores: [sdr, rpa, oa]
arms:
  four_networks: {}
  one_trunk:
    separator_args: &four {sources: [violin, clarinet, saxophone, bassoon]}
  multi_stft:
    separator_args: *four
    separation_loss: multi_stft
gains_over:
  four_networks: [one_trunk]
  one_trunk: [multi_stft]
