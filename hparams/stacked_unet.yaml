# The joint U-Nets of Jansson et al. 2019, sized for a CPU; see docs/papers.md.
#   python recipes/mir1k/train.py hparams/stacked_unet.yaml --topology spsp --max_minutes 10
extends: cpu.yaml
output_folder: !ref results/<dataset>/stacked_unet-<topology>-<seed>

# source_only, pitch_only, oracle_vocals, oracle_pitch, shared_encoder, cross_stitch,
# source_pitch, pitch_source, separately_trained or spsp
topology: spsp
network: stacked_unet
network_args:
  topology: !ref <topology>
  width: 16
  depth: 3
  dropout: 0.0
# `teacher: shipped` takes the salience from a model that hears the clean vocals.
objective: salience
objective_args: {}

augmentation:
  remix_share: 1.0
  balance_db: [-4, 4]
  gain_db: 3
  shift_semitones: 3
  harmony_share: 0.15
