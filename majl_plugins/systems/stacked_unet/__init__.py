"""Jansson et al. 2019: U-Nets that separate the voice and map its pitch salience."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_networks() -> dict[str, Factory]:
    """The stacked U-Nets, in any of their topologies."""
    return {"stacked_unet": LazyFactory(f"{__name__}.network:StackedUNet")}


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """The loss of the stacked U-Nets, and of HS-Wp."""
    return {"salience": LazyFactory(f"{__name__}.objective:SalienceLoss")}
