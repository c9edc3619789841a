# Tables 2 to 4 of Jing et al. 2025. README.md has the command.
split: test
seeds: [1]
# MedleyDB is the main dataset, so that it validates and all of MIR-1K can train.
shared:
  dataset: medleydb
  dataset_args: {split: tonet}
  extra_datasets: {mir1k: {split: none}, adc2004: null, mirex05: null}
arms:
  joint: {}
  spectrum_based: {estimator_args: {encoder: null}}
  pretrained_based: {estimator_args: {spectrum: false}}
  without_ca: {estimator_args: {cross_attention: false}}
  without_adf: {estimator_args: {decision_fusion: false}}
  without_aam: {estimator_args: {cross_attention: false, decision_fusion: false}}
  without_branch_losses: {objective_args: {branch_labels: false, soft_labels: false}}
  without_branch_kl: {objective_args: {soft_labels: false}}
  without_branch_bce: {objective_args: {branch_labels: false}}
also_score: [adc2004, mirex05]
scores: [vr, vfa, rpa, rca, roa, oa]
