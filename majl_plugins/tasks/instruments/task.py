"""The instruments task."""

from collections.abc import Mapping

from torch import Tensor

from majl_plugins.data.loading import LoadedScore
from majl_plugins.data.stems import is_silent
from majl_plugins.evaluation.metrics import si_sdr
from majl_plugins.inference.chunks import Piece
from majl_plugins.tasks.notes.task import NotesTask


class InstrumentsTask(NotesTask):
    """Has the notes task's examples and files, and scores the stems too where they are known."""

    units = dict.fromkeys(("si_sdr", "si_sdr_gain"), "dB") | NotesTask.units

    def measures(self, truth: LoadedScore, estimate: Piece[Tensor]) -> dict[str, float]:
        """SI-SDR for each instrument that plays, its mean, and the gain over the mixture's."""
        scores, ratios = super().measures(truth, estimate), []
        if truth.stems is None:
            return scores
        found = estimate.target.nan_to_num().numpy().T
        for name, stem, source in zip(self.model.stems, truth.stems, found, strict=True):
            if not is_silent(stem, truth.mixture):
                ratio = scores[f"si_sdr/{name}"] = si_sdr(stem, source)
                ratios.append({"si_sdr": ratio, "si_sdr_gain": ratio - si_sdr(stem, truth.mixture)})
        return scores | self.summarise(ratios)

    def merit(self, summary: Mapping[str, float]) -> float:
        """SI-SDR, on top of the notes' scores."""
        return summary.get("si_sdr", 0) + super().merit(summary)
