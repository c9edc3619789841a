# The lead's decoder learns alone once more, behind the final separator.
extends: lead.yaml
output_folder: results/produced/lead2
seed: 11

separator_from: results/produced/leg7
estimator_from: results/produced/leg7
teacher: results/sung_notes
teacher_quality: fast

max_minutes: null
max_steps: 450
