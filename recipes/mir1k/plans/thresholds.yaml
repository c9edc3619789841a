# Stage II at each confidence threshold, from one Stage I and its pseudo-labels.
split: valid
seeds: [1]
# doubt_from keeps the rule that these rows were measured with.
shared: {dataset_args: {split: singer}, method: dwhs_plus, method_args: {doubt_from: 0.15}, labelled_singers: 3}
arms:
  few_labels: {confidence_threshold: 0.7}
  threshold_0.5: {confidence_threshold: 0.5, copies: &first [few_labels/stage1, few_labels/pseudo_labels]}
  threshold_0.6: {confidence_threshold: 0.6, copies: *first}
  threshold_0.8: {confidence_threshold: 0.8, copies: *first}
  threshold_0.9: {confidence_threshold: 0.9, copies: *first}
