# The trainings behind Table 2 of Hung et al. 2021. README.md has the commands.
split: test
seeds: [1]
arms:
  fine_tune:
    objective_args: {adversarial_mixture_weight: 0, adversarial_transcription_weight: 0}
  # No adversarial loss reaches the first two stages, so all arms share them.
  fine_tune_aml:
    objective_args: {adversarial_transcription_weight: 0}
    copies: [fine_tune/stage1, fine_tune/stage2]
  fine_tune_atl:
    objective_args: {adversarial_mixture_weight: 0}
    copies: [fine_tune/stage1, fine_tune/stage2]
scores: [si_sdr, frame_f1, onset_f1]
