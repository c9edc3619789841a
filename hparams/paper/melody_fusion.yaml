# The network of Jing et al. 2025 at the paper's size. Needs a GPU and `pip install dasheng`.
extends: adam.yaml
output_folder: !ref results/<dataset>/paper-melody_fusion-<seed>

hop: 160
separator: none
estimator: melody_fusion
# Downloaded on first use. A local checkpoint's path works too.
encoder_from: dasheng_12B
estimator_args:
  encoder: dasheng
objective: self_consistency
objective_args: {}

# 128 frames.
segment_seconds: 1.27
batch_size: 8
lr: 0.0001
