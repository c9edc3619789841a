# The study's main methods on the validation singers, with Table 1's weights fixed at their limits.
#   majl study hparams/study.yaml --variants recipes/mir1k/finalists.yaml
naive: {method: naive}
dwhs: {method: dwhs}
dwhs_fixed: {method: dwhs, method_args: {fixed: true}}
dwhs_plus: {method: dwhs_plus}
