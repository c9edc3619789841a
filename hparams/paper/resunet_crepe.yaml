# The MAJL paper's best pair, ResUNetDecouple+ and CREPE, with its settings. Needs a GPU.
# For the rows of its Table 5: --method pipeline, --method naive, this file as it is (Stage I),
# and this file with --musdb18_folder and --mir_st500_folder (both stages).
seed: 1
# Without one, it is named after the run: results/mir1k/resunet-crepe-dwhs-1.
output_folder: null

dataset: mir1k
data_folder: null
dataset_args: {split: random}
musdb18_folder: null
mir_st500_folder: null

sample_rate: 16000
hop: 320
separator: !new:majl_plugins.ResUNetDecouple
  fft_size: 2048
  hop: !ref <hop>
estimator: !new:majl_plugins.Crepe
  hop: !ref <hop>

method: !name:majl_plugins.DynamicWeights
confidence_threshold: 0.7
pitch_loss_weight: 1
positive_weight: 1
blur_cents: 0
augmentation: {}

batch_size: 16
# To fit a 24 GB card; see docs/training.md.
recompute_activations: true
lr: 0.001
opt_class: !name:torch.optim.Adam
  lr: !ref <lr>
lr_schedule: !new:majl_plugins.StepDecay
  factor: 0.98
  epochs: 10
precision: fp32

# The paper states none of these; they are those of its first author's DJCM.
segment_seconds: 2.56
number_of_epochs: 250
max_grad_norm: 3.0
