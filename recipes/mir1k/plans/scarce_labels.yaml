# When Stage II pays: 1, 5 or 20 minutes have both labels, and the other clips have stems, pitch or nothing.
#   majl study hparams/study.yaml --plan recipes/mir1k/plans/scarce_labels.yaml --records recipes/mir1k/plans --jobs 2
# A control learns the same true labels and no guessed one. It takes the steps of both stages, and half of
# its examples come from the labelled clips, so it draws them as often as Stage I does. Where the other
# clips have nothing, Stage I is itself that control.
split: test
seeds: [1, 2, 3]
shared:
  dataset_args: {split: singer}
  # Doubt would leave out some of the labels whose worth is being measured.
  method: naive
  # A narrow separator and short examples keep 45 runs within a few hours of one core.
  separator_args: {widths: [16, 24, 32], lstm_size: 32}
  segment_seconds: 0.62
  max_steps: 700
  steps_per_epoch: 1400
arms:
  stems_1: {labelled_minutes: 1, other_labels: stems}
  pitch_1: {labelled_minutes: 1, other_labels: pitch, augmentation: &remixed {remix_separated_share: 0.6}, copies: [stems_1/stage1]}
  none_1: {labelled_minutes: 1, other_labels: none, augmentation: *remixed, copies: [stems_1/stage1]}
  stems_control_1: &control
    labelled_minutes: 1
    other_labels: stems
    use_pseudo_labels: false
    sampling: {voices: {mir1k: 1, rest: 1}}
    max_steps: 1400
  # With the steps of Stage II alone.
  stems_short_control_1: {<<: *control, max_steps: 700}
  pitch_control_1: {<<: *control, labelled_minutes: 1, other_labels: pitch}
  stems_5: {labelled_minutes: 5, other_labels: stems}
  pitch_5: {labelled_minutes: 5, other_labels: pitch, augmentation: *remixed, copies: [stems_5/stage1]}
  none_5: {labelled_minutes: 5, other_labels: none, augmentation: *remixed, copies: [stems_5/stage1]}
  stems_control_5: {<<: *control, labelled_minutes: 5, other_labels: stems}
  pitch_control_5: {<<: *control, labelled_minutes: 5, other_labels: pitch}
  stems_20: {labelled_minutes: 20, other_labels: stems}
  pitch_20: {labelled_minutes: 20, other_labels: pitch, augmentation: *remixed, copies: [stems_20/stage1]}
  none_20: {labelled_minutes: 20, other_labels: none, augmentation: *remixed, copies: [stems_20/stage1]}
  stems_control_20: {<<: *control, labelled_minutes: 20, other_labels: stems}
  pitch_control_20: {<<: *control, labelled_minutes: 20, other_labels: pitch}
gains_over:
  stems_1_stage1: [stems_1_stage2, pitch_1_stage2, none_1_stage2]
  stems_control_1: [stems_1_stage2]
  stems_short_control_1: [stems_1_stage2]
  pitch_control_1: [pitch_1_stage2]
  stems_5_stage1: [stems_5_stage2, pitch_5_stage2, none_5_stage2]
  stems_control_5: [stems_5_stage2]
  pitch_control_5: [pitch_5_stage2]
  stems_20_stage1: [stems_20_stage2, pitch_20_stage2, none_20_stage2]
  stems_control_20: [stems_20_stage2]
  pitch_control_20: [pitch_20_stage2]
