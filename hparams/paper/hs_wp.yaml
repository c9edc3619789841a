# An approximation of HS-Wp, with U-Nets of the usual size. Needs a GPU.
extends: adam.yaml
output_folder: !ref results/<dataset>/paper-hs_wp-<seed>

# As in the MAJL paper's Table 2, which this system is a row of.
dataset_args: {split: random}

hop: 160
network: hs_wp
objective: salience
objective_args:
  cross_entropy: true
  pitch_weight: 0.03

segment_seconds: 1.27
batch_size: 16
