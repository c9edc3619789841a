"""JEPOO (Wei et al. 2023): pitch, onsets and offsets, with Pareto task weights."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_networks() -> dict[str, Factory]:
    """The network."""
    return {"jepoo": LazyFactory(f"{__name__}.network:Jepoo")}


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """Its loss."""
    return {"jepoo": LazyFactory(f"{__name__}.objective:JepooLoss")}


@hookimpl
def majl_weightings() -> dict[str, Factory]:
    """Its task weights, for a separator and a pitch estimator."""
    return {"pareto": LazyFactory(f"{__name__}.pareto:ParetoModulated")}
