# Small presets of ResUNetDecouple+ and HarmoF0, for a CPU.
extends: ../majl.yaml

separator: resunet_small
estimator: harmof0_small

# Short segments show more pitches a step.
segment_seconds: 0.62
batch_size: 6
