# Small presets of ResUNetDecouple+ and CREPE, for a CPU.
extends: ../majl.yaml

separator: resunet_small
estimator: crepe_small

# Short segments show more pitches a step.
segment_seconds: 0.62
batch_size: 6
