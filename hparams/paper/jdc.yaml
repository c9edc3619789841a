# JDC (Kum and Nam 2019) at the paper's size. Needs a GPU.
extends: adam.yaml
output_folder: !ref results/<dataset>/paper-jdc-<seed>

# As in the MAJL paper's Table 2, which this system is a row of.
dataset_args: {split: random}

sample_rate: 8000
hop: 80
separator: none
estimator: jdc
objective: pitch_classes
objective_args:
  blur_cents: 12.5

# 31 frames.
segment_seconds: 0.3
batch_size: 64
augmentation:
  shift_semitones: 2
