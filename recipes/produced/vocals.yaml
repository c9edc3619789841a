# A model like the shipped one, from random weights, on one GPU. README.md says what to install.
extends: majl.yaml
output_folder: results/produced/vocals

dataset: mir1k
validate_on: multitracks
extra_datasets:
  voices: {}
  produced_voices: {}
  multitracks: {}
  multitrack_solos: {}
  songs: {}
  debian_songs: {}
  debian_music: {}
  bach10_solos: {}
  bands: {folder: results/produced/bands, songs: 1000, stereo: true}
  soloists: {folder: results/produced/soloists, songs: 1000}
  synthesisers: {folder: results/produced/synthesisers, songs: 1000}
  generated: {folder: results/produced/tones, songs: 500, glide_share: 0.5, even_share: 0.35}
sampling:
  voices:
    {multitracks: 26, produced_voices: 8, voices: 20, mir1k: 25, songs: 12, debian_songs: 3, generated: 9}
  backings: {multitracks: 30, debian_music: 30, mir1k: 13, songs: 8, bands: 7, generated: 12}
  leads: {soloists: 30, multitrack_solos: 28, bach10_solos: 20, synthesisers: 22}
  # Without these, a bare test tone would be one more instrument, and would get no pitch.
  solos: {generated: 1}

separator: compact_stereo
estimator_args: {width: 40}
objective: lead_and_backing
objective_args: {solos: [mir1k, voices, generated]}

method_args: {}
skip_stage1: true
teacher: mel_roformer
# The pitch is least sure in harmony and rough singing, just where the teacher's stem is needed.
separation_threshold: 0

segment_seconds: 2.98
batch_size: 32
augmentation:
  remix_share: 1.0
  remix_separated_share: 0.6
  balance_db: [-8, 4]
  gain_db: 4
  shift_semitones: 3
  high_voice_share: 0.06
  high_voice_semitones: [3, 9]
  layered_share: 0.2
  solo_share: 0.03
  voiceless_share: 0.14
  eq_share: 0.6
  plain_share: 0.16
  transpose_share: 0.25
  # Held notes alone let instruments into the vocals, so lead_share has to rise with this.
  sustain_share: 0.3
  steady_share: 0.35
  lead_share: 0.26
  pitch_correction_share: 0.2
  drawn_share: 0.25
  vocoder_share: 0.45
  double_share: 0.2
  # With more, the backing stem takes too much of a lone singer.
  backing_vocals_share: 0.35
  backing_vocals_db: [-10, 0]
  choir_share: 0.12
  answer_share: 0.25
  speech_share: 0.06
  compression_share: 0.65
  saturation_share: 0.2
  roughness_share: 0.15
  vocal_eq_share: 0.75
  stereo_reverb_share: 0.6
  delay_share: 0.2
  long_tail_share: 0.2
  pan_share: 0.2
  mastering_share: 0.4
  mono_share: 0.2

max_steps: 20000
steps_per_epoch: 1000
weight_averaging: 0.998
lr: 0.002
matrix_lr: 0.006
opt_class: !name:majl_plugins.Muon
  lr: !ref <lr>
  matrix_lr: !ref <matrix_lr>
  weight_decay: 0.04
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 200
  decay_share: 0.7
