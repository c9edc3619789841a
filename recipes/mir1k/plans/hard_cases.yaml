# Hard examples are rare in training, and each kind is scored on its own. See docs/method.md.
split: valid
seeds: [11, 12]
shared:
  dataset_args: {split: singer}
  augmentation:
    # An eighth of the voices lie 8 dB or more below the accompaniment.
    balance_db: [-10, 6]
    harmony_share: 0.05
    high_voice_share: 0.05
    high_voice_semitones: [5, 9]
arms:
  naive: {method: naive}
  cap_5: {method: dwhs, method_args: {cap: 5}}
# Studio has kinds of singer, and of production, that MIR-1K lacks.
also_score: [quiet_voice, harmony, high_voice, studio]
gains_over:
  naive: [cap_5]
