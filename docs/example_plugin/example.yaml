extends: majl.yaml

targets: [vocals, bass, drums]
separator: band_split
separator_args: {hidden: 48}
estimator: spectrum_classifier
separation_loss: {l1: 1, bright: 0.5}
