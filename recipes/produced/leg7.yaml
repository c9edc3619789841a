# The sixth leg takes a very steady note for an instrument. More held notes alone let instruments into the
# vocals, so this leg also has more lead instruments.
extends: leg6.yaml
output_folder: results/produced/leg7
seed: 9

separator_from: results/sung_notes
estimator_from: results/sung_notes
# The note network has learned from this estimator.
freeze_estimator: true
teacher: results/sung_notes
# The lead's decoder falls behind here, and has to learn alone afterwards, so it does not choose the epoch.
validate_on: mir1k

sampling:
  voices:
    {multitracks: 26, produced_voices: 8, voices: 20, mir1k: 25, songs: 12, debian_songs: 3, generated: 6}
  backings: {multitracks: 30, debian_music: 30, mir1k: 13, songs: 8, bands: 7, generated: 12}
  leads: {soloists: 45, multitrack_solos: 30, bach10_solos: 25}
  solos: {generated: 1}
voiceless_share: 0.14
plain_share: 0.16
sustain_share: 0.3
lead_share: 0.24
# With more, the backing takes too much of a lone singer.
backing_vocals_share: 0.35

max_minutes: null
max_steps: 630
