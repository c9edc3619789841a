"""Hung et al. 2021: learning to separate instruments from their scores.

No code of the paper was found. The networks are Conv-TasNet's blocks, on magnitudes to the power
0.3. Losses are summed within a frame and averaged over frames. The fundamental counts among the
harmonics. Eq. 9 has no lower bound, so in each frame we stop it at twice the real mixtures' mean
loss; without that, the transcriptor fell apart. A bound on a whole batch would leave no gradient,
because every batch of Bach10 is past it. For real players, the CPU preset widens each harmonic to
25 cents (`harmonic_cents`).
"""

from majl_plugins.plugins.hooks import offering

majl_networks = offering(__name__, score_tcn="network:ScoreTcn")
majl_objectives = offering(
    __name__,
    score_supervised="objectives:ScoreSupervision",
    stem_supervised="objectives:StemSupervision",
)
