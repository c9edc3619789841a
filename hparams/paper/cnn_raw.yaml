# An approximation of CNN-Raw, at a size for a GPU.
extends: adam.yaml
output_folder: !ref results/<dataset>/paper-cnn_raw-<seed>

# As in the MAJL paper's Table 2, which this system is a row of.
dataset_args: {split: random}

sample_rate: 8000
hop: 80
separator: none
estimator: cnn_raw
objective: pitch_classes

segment_seconds: 1.27
batch_size: 16
