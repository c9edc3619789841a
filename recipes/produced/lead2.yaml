# The lead's decoder learns alone once more, behind the final separator.
extends: lead.yaml
output_folder: results/produced/lead2
seed: 11

separator_from: results/produced/leg7
estimator_from: results/produced/leg7
teacher: results/sung_notes
teacher_quality: fast

# With fewer plain lone voices, the backing stem takes too much of a singer over a dense band.
sampling:
  voices: {multitracks: 40, voices: 20, mir1k: 40}
  backings: {multitracks: 45, debian_music: 25, mir1k: 30}
plain_share: 0.3
backing_vocals_share: 0.3
mono_share: 0.25

max_minutes: null
max_steps: 450
