"""Hung et al. 2021: learning to separate instruments from their scores."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_networks() -> dict[str, Factory]:
    """Hung et al.'s separator, with the critic that judges it."""
    return {"score_tcn": LazyFactory(f"{__name__}.network:ScoreTcn")}


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """The losses that learn from scores, and the baseline that learns from stems."""
    return {
        "score_supervised": LazyFactory(f"{__name__}.objectives:ScoreSupervision"),
        "stem_supervised": LazyFactory(f"{__name__}.objectives:StemSupervision"),
    }
