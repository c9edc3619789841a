# The paper's comparisons: a pipeline, the plain sum and DWHS; few labels; wrong labels.
split: test
seeds: [1, 2, 3]
# doubt_from keeps the rule that these rows were measured with.
shared: {dataset_args: {split: singer}, method: dwhs_plus, method_args: {doubt_from: 0.15}}
arms:
  pipeline: {method: pipeline}
  naive: {method: naive}
  dwhs: {method: dwhs}
  dwhs_plus: {}
  few_labels: {labelled_singers: 3}
  wrong_labels_naive: {method: naive, corrupted_share: 0.2}
  wrong_labels_dwhs: {method: dwhs, corrupted_share: 0.2}
  wrong_labels_dwhs_plus: {corrupted_share: 0.2}
gains_over:
  pipeline: [naive]
  naive: [dwhs, dwhs_plus, wrong_labels_naive]
  few_labels_stage1: [few_labels_stage2]
  wrong_labels_naive: [wrong_labels_dwhs, wrong_labels_dwhs_plus]
