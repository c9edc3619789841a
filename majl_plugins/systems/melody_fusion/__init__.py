"""The melody network of Jing et al. 2025, which fuses a spectrum and a pretrained branch.

We take TONet's lowest pitch of 32 Hz, and the time-frequency attention of Zhang et al. 2022. The
features are one number for each bin and frame, as Table 3's parameter counts imply. Eq. 17 is
KL(joint ‖ branch), with no gradient to the joint output, and both its weights are 1. The
classifiers start near the identity. The CPU preset calls a frame voiced when all pitches together
beat the unvoiced class, where the paper takes the largest class.
"""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl, offering

majl_encoders = offering(
    __name__, crepe="pretrained_branch:CrepeEncoder", dasheng="pretrained_branch:DashengEncoder"
)
majl_objectives = offering(__name__, self_consistency="objective:SelfConsistency")


@hookimpl
def majl_pitch_estimators() -> dict[str, Factory]:
    """The fusion network, and its spectrum branch alone."""
    return {
        "melody_fusion": LazyFactory(f"{__name__}.network:MelodyFusion"),
        "spectrum_branch": LazyFactory(f"{__name__}.network:MelodyFusion", encoder=None),
    }
