# MUSDB18's four stems from one BS-RoFormer, from random weights. It needs a GPU and the RoFormer
# extra, and has not been run at this size. The shipped models label the vocals' and the bass's pitch.
#   python recipes/musdb18/train.py hparams/musdb18.yaml --data_folder MUSDB18-HQ
extends: majl.yaml

dataset: musdb18
targets: [vocals, bass, drums, other]

separator: bs_roformer
separator_from: random
separator_args:
  sources: [vocals, bass, drums, other]
  dim: 256
  depth: 6
  time_transformer_depth: 1
  freq_transformer_depth: 1
separation_loss: {l1: 1, multi_stft: 1}

segment_seconds: 6
batch_size: 2
grad_accumulation_factor: 4
augmentation:
  remix_share: 1.0
  balance_db: [-6, 3]
  gain_db: 3
  shift_semitones: 2
  voiceless_share: 0.05

max_steps: 200000
steps_per_epoch: 2000
lr: 0.0003
opt_class: !name:torch.optim.AdamW
  lr: !ref <lr>
