"""JEPOO (Wei et al. 2023): pitch, onsets and offsets, with Pareto task weights."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_networks() -> dict[str, Factory]:
    """JEPOO's network."""
    return {"jepoo": LazyFactory(f"{__name__}.network:Jepoo")}


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """JEPOO's loss."""
    return {"jepoo": LazyFactory(f"{__name__}.objective:JepooLoss")}


@hookimpl
def majl_weightings() -> dict[str, Factory]:
    """JEPOO's task weights, as a method for a separator and a pitch estimator."""
    return {"pareto": LazyFactory(f"{__name__}.pareto:ParetoModulated")}
