# Spleeter and the karaoke model's pitch estimator, fine-tuned together on MIR-1K in minutes.
#   majl train recipes/pretrained/spleeter.yaml
extends: majl.yaml
output_folder: results/pretrained/spleeter

separator: spleeter
estimator: compact
estimator_from: karaoke
# Too few steps for the paper's weight module to learn.
method_args: {}

# Spleeter pads to a multiple of 64 frames, which is 1.48 s.
segment_seconds: 1.46
batch_size: 3
max_steps: 250
steps_per_epoch: 250

lr: 0.0002
opt_class: !name:torch.optim.Adam
  lr: !ref <lr>
  fused: true
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 20
  decay_share: 0.7
