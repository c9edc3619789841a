# Every melody system's CPU preset, for the same minutes on one core.
#   OMP_NUM_THREADS=1 majl study majl.yaml --plan recipes/mir1k/plans/systems.yaml --output_folder results/systems
split: test
seeds: [1]
# One long epoch, so that no system spends its minutes on validation.
shared: {dataset_args: {split: singer}, max_minutes: 10, steps_per_epoch: 1000000, device: cpu}
arms:
  spsp: {recipe: stacked_unet.yaml, topology: spsp}
  source_pitch: {recipe: stacked_unet.yaml, topology: source_pitch}
  pitch_only: {recipe: stacked_unet.yaml, topology: pitch_only}
  melody_fusion: {recipe: melody_fusion.yaml}
  spectrum_branch: {recipe: melody_fusion.yaml, estimator_args: {encoder: null}}
  pretrained_branch: {recipe: melody_fusion.yaml, estimator_args: {spectrum: false}}
  jdc: {recipe: jdc.yaml}
  cnn_raw: {recipe: cnn_raw.yaml}
  hs_wp: {recipe: hs_wp.yaml}
  # doubt_from keeps the rule that this row was measured with.
  majl: {recipe: majl.yaml, method_args: {case_weights: false, doubt_from: 0.15}}
also_score: [mirex05]
scores: [sdr, rpa, roa, oa]
