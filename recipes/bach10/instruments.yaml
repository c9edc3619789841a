# One model for Bach10's four instruments, each with its own stem and f0.
extends: majl.yaml
output_folder: results/bach10/joint

dataset: bach10
targets: [violin, clarinet, saxophone, bassoon]

# Four minutes of music need only small networks.
separator_args: {widths: [16, 32, 32], lstm_size: 24}
estimator_args: {width: 12}

segment_seconds: 1.48
batch_size: 3
augmentation:
  remix_share: 0.5
  balance_db: [-9, 0]
  gain_db: 3
  shift_semitones: 2

max_steps: 900
steps_per_epoch: 300
