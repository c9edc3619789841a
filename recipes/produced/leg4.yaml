# The last leg is the longest, and lets the rate fall to zero. It keeps the third leg's teachers.
extends: leg3.yaml
output_folder: results/produced/leg4
seed: 4

# The third leg's last weights, whether or not they beat its first on the validation songs.
separator_from: results/produced/leg3/stage2/checkpoints
estimator_from: results/produced/leg3/stage2/checkpoints

# The worst validation songs have choirs and rap, so this leg adds both.
augmentation:
  remix_share: 1.0
  remix_separated_share: 0.6
  balance_db: [-8, 5]
  gain_db: 4
  shift_semitones: 3
  high_voice_share: 0.06
  high_voice_semitones: [3, 9]
  layered_share: 0.2
  solo_share: 0.04
  voiceless_share: 0.1
  eq_share: 0.6
  eq_db: 6
  plain_share: 0.15
  transpose_share: 0.2
  sustain_share: 0.25
  pitch_correction_share: 0.2
  double_share: 0.35
  backing_vocals_share: 0.3
  backing_vocals_db: [-10, -1]
  choir_share: 0.14
  speech_share: 0.08
  compression_share: 0.65
  saturation_share: 0.2
  roughness_share: 0.15
  vocal_eq_share: 0.85
  stereo_reverb_share: 0.75
  delay_share: 0.2
  pan_share: 0.2
  lead_share: 0.15
  mastering_share: 0.4
  mono_share: 0.35

max_minutes: 72
lr: 0.0009
matrix_lr: 0.0027
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 40
  decay_share: 0.9
