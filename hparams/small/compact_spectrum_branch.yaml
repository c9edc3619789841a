# MAJL with the spectrum branch of Jing et al. 2025 as its pitch estimator, for a CPU.
extends: ../majl.yaml

estimator: spectrum_branch
estimator_args:
  width: 16
  scale: 2
  stem_blocks: 1
  mish: false
  bins_per_octave: 32
  hop: 320
  patch_frames: 64
  pooled: true

segment_seconds: 1.26
