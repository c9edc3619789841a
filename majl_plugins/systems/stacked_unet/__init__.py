"""Jansson et al. 2019: U-Nets that separate the voice and map its pitch salience.

Every U-Net stays on the linear frequency axis. P draws a map for each of six `harmonics`, and a
pitch's logit is their sum at its multiples. The second mask multiplies the mixture, so that it can
restore what the first one lost. The paper's voicing threshold of 0.4 is reported as confidence 0.5.
The paper states no loss weights, optimiser or segment length, so those are ours.
"""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_networks() -> dict[str, Factory]:
    """The stacked U-Nets, in any of their topologies."""
    return {"stacked_unet": LazyFactory(f"{__name__}.network:StackedUNet")}


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """The loss of the stacked U-Nets, and of HS-Wp."""
    return {"salience": LazyFactory(f"{__name__}.objective:SalienceLoss")}
