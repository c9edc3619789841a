"""JEPOO (Wei et al. 2023): pitch, onsets and offsets, with Pareto task weights.

The paper and its published code differ. We follow the paper in the batch size, the schedule, and a
Pareto update every 10 steps. We follow the code in the squared penalty, the loss on both kinds of
label, batch normalisation and decoding. Unlike the code, we solve the Pareto problem exactly, score
against unrounded labels, and choose checkpoints on validation data.

The CPU preset has departures of our own. With `per_key`, its input is the spectrum at each key's
harmonics, and all keys share the recurrent layers. With `peaks`, a note starts at its onset's
highest point, so two adjacent keys struck at once become one note.
"""

from majl_plugins.plugins.hooks import offering

majl_networks = offering(__name__, jepoo="network:Jepoo")
majl_objectives = offering(__name__, jepoo="objective:JepooLoss")
# JEPOO's task weights, as a method for a separator and a pitch estimator.
majl_weightings = offering(__name__, pareto="pareto:ParetoModulated")
