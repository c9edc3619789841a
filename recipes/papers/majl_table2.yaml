# Table 2 of the MAJL paper: MAJL and its baselines, all on one split. README.md has the command.
split: test
seeds: [1]
shared: {dataset_args: {split: random}}
arms:
  # A dataset's own tracks that lack a label would bring on a second stage, so these stop before it.
  cnn_raw: {recipe: cnn_raw.yaml, last_stage: 1}
  jdc: {recipe: jdc.yaml, last_stage: 1}
  pipeline_unet_crepe: {recipe: unet_crepe.yaml, method: pipeline, last_stage: 1}
  pipeline_resunet_crepe: {recipe: resunet_crepe.yaml, method: pipeline, last_stage: 1}
  pipeline_unet_harmof0: {recipe: unet_harmof0.yaml, method: pipeline, last_stage: 1}
  pipeline_resunet_harmof0: {recipe: resunet_harmof0.yaml, method: pipeline, last_stage: 1}
  hs_wp: {recipe: hs_wp.yaml, last_stage: 1}
  spsp: {recipe: stacked_unet.yaml, topology: spsp, last_stage: 1}
  majl_stage1: {method: dwhs, last_stage: 1}

  majl_musdb18: {method: dwhs, extra_datasets: {musdb18: null}}
  majl_mir_st500: {method: dwhs, extra_datasets: {mir_st500: null}}
  majl_both: {method: dwhs, extra_datasets: {musdb18: null, mir_st500: null}}
scores: [sdr, gnsdr, rpa, rca]
