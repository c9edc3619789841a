# The attention-fusion network of Jing et al. 2025, sized for a CPU; see docs/papers.md.
#   python recipes/mir1k/train.py hparams/melody_fusion.yaml --max_minutes 10
# The frozen encoder is CREPE tiny with torchcrepe's weights (pip install torchcrepe), not Dasheng.
extends: cpu.yaml
output_folder: !ref results/<dataset>/melody_fusion-<seed>

separator: none
estimator: melody_fusion
encoder_from: torchcrepe/tiny
estimator_args:
  # Table 3: `encoder: null` leaves the spectrum branch, and `spectrum: false` the other one.
  encoder: crepe
  spectrum: true
  cross_attention: true
  decision_fusion: true
  width: 16
  scale: 2
  stem_blocks: 1
  mish: false
  gru_size: 96
  heads: 4
  feedforward: 256
  bins_per_octave: 32
  hop: 320
  patch_frames: 64
  pooled: true
objective: self_consistency
objective_args:
  # Table 4.
  branch_labels: true
  soft_labels: true
  blur_cents: 20
