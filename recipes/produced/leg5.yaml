# The fifth leg meets real multitracks, and adds the branch that tells the lead from the backing.
extends: leg4.yaml
output_folder: results/produced/leg5
seed: 5

separator_from: results/produced/leg4
estimator_from: results/produced/leg4
teacher: results/produced/leg4
teacher_quality: best

objective: lead_and_backing
objective_args: {solos: [mir1k, voices, generated]}
validate_on: multitracks

extra_datasets:
  voices: {}
  produced_voices: {}
  multitracks: {}
  multitrack_solos: {}
  songs: {}
  debian_songs: {songs: 3}
  debian_music: {}
  bach10_solos: {}
  bands: {folder: results/produced/rendered, songs: 200, stereo: true}
  soloists: {folder: results/produced/rendered, songs: 300}
  generated: {folder: results/produced/tones, songs: 300, glide_share: 0.5, even_share: 0.35}
sampling:
  voices:
    {multitracks: 26, produced_voices: 8, voices: 24, mir1k: 22, songs: 14, debian_songs: 3, generated: 3}
  backings: {multitracks: 35, debian_music: 27, mir1k: 13, songs: 11, bands: 9, generated: 5}
  leads: {soloists: 45, multitrack_solos: 30, bach10_solos: 25}
  solos: {generated: 1}
# Later legs change these.
voiceless_share: 0.09
plain_share: 0.1
sustain_share: 0.22
lead_share: 0.15
backing_vocals_share: 0.52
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
  voiceless_share: !ref <voiceless_share>
  eq_share: 0.6
  eq_db: 6
  plain_share: !ref <plain_share>
  transpose_share: 0.25
  sustain_share: !ref <sustain_share>
  steady_share: 0.35
  pitch_correction_share: 0.2
  double_share: 0.2
  backing_vocals_share: !ref <backing_vocals_share>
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
  pan_share: 0.1
  lead_share: !ref <lead_share>
  mastering_share: 0.4
  mono_share: 0.17

batch_size: 3
max_minutes: 78
steps_per_epoch: 500
lr: 0.0008
matrix_lr: 0.0024
lr_schedule: !new:majl_plugins.LinearDecay
  warmup_steps: 40
  decay_share: 0.65
