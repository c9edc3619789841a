"""MAJL (Wei et al. 2024): a separator and a pitch estimator, learned together in two stages."""

from majl_plugins.plugins.hooks import offering

majl_weightings = offering(
    __name__,
    pipeline="dwhs:Pipeline",
    naive="dwhs:NaiveJoint",
    dwhs="dwhs:DynamicWeights",
    dwhs_plus="dwhs_plus:DynamicWeightsPlus",
)
majl_losses = offering(
    __name__,
    l1="losses:l1",
    mse="losses:mse",
    rms="losses:rms",
    snr="losses:snr",
    si_sdr="losses:si_sdr",
    multi_stft="losses:MultiStft",
)
# `majl` is the objective of a recipe that names none.
majl_objectives = offering(
    __name__,
    majl="objective:joint_objective",
    lead_and_backing="lead_and_backing:LeadAndBacking",
    pitch_on_stems="pitch_on_stems:PitchOnStems",
)
