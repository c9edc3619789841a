extends: majl.yaml

separator: gru_masker
separator_args: {hidden: 96}
estimator: spectrum_classifier
