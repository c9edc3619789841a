"""Jansson et al. 2019: U-Nets that separate the voice and map its pitch salience.

Every U-Net stays on the linear frequency axis. P draws a map for each of six `harmonics`, and a
pitch's logit is their sum at its multiples. The second mask multiplies the mixture, so that it can
restore what the first one lost. The paper's voicing threshold of 0.4 is reported as confidence 0.5.
The paper states no loss weights, optimiser or segment length, so those are ours.
"""

from majl_plugins.plugins.hooks import offering

majl_networks = offering(__name__, stacked_unet="network:StackedUNet")
# HS-Wp trains with this loss too.
majl_objectives = offering(__name__, salience="objective:SalienceLoss")
