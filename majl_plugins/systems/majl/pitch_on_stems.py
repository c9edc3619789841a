"""Training only the estimator, on stems that the frozen separator gives once and that are kept."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from majl_plugins.core.arrays import Floats
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.prepared import FrameLabels, PreparedTrack, write_prepared
from majl_plugins.data.sampling import Cutter, TrainingData
from majl_plugins.nn.contracts import Statistics
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model
from majl_plugins.nn.placement import device_of, in_eval_precision
from majl_plugins.systems.majl.objective import trusted_pitch_loss
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.systems.majl.two_stage import TwoStages
from majl_plugins.tasks.melody.examples import Example, Examples, LabelFiller
from majl_plugins.tasks.melody.scoring import on_clock
from majl_plugins.training import distributed
from majl_plugins.training.contracts import Objective
from majl_plugins.training.curriculum import TrainingSet
from majl_plugins.training.run_folder.folder import SCRATCH

_STEMS = 3000
# A stem is longer than a segment, which leaves room to cut it anew and to shift its pitch.
_STEM_OVER_SEGMENT = 1.5
_EACH_TIME = Augmentation(shift_semitones=2, gain_db=3)


class SeparatedFirst(TwoStages):
    """MAJL's stages, each of which separates its examples before it starts."""

    def examples(self, data: TrainingData, model: Model, fill: LabelFiller) -> TrainingSet:
        """Their `target` is a separated stem, in mono on the model's clock."""
        assert isinstance(model, JointModel)
        longer = replace(data, segment_frames=round(data.segment_frames * _STEM_OVER_SEGMENT))
        remixes, _ = super().examples(longer, model, fill)
        self.placed(model).eval()

        def store(index: int) -> PreparedTrack:
            path = self.folder / SCRATCH / f"stem-{index}.bin"
            return _separated(model, remixes[self.settings.seed, index], path)

        count = int(self.settings.objective_args.get("stems", _STEMS))
        count = min(count, 8) if self.run_options.get("debug") else count
        stems = distributed.share(store, range(count), "Separating")
        cutter = Cutter(_EACH_TIME, model.sample_rate, model.hop, data.segment_frames)
        return Examples(stems, cutter), [stem.samples for stem in stems]


@torch.no_grad()
def _separated(model: JointModel, example: Example[Floats], path: Path) -> PreparedTrack:
    with in_eval_precision(model):
        found = model.separate(torch.from_numpy(example.mixture)[None].to(device_of(model)))
    mixture, stem = (on_clock(model, x.T) for x in (example.mixture, found[0].cpu().numpy()))
    labels = FrameLabels(example.hz, example.separation_confidence, example.pitch_confidence)
    return write_prepared(path, mixture, stem, labels, true_stems=False, solo=True)


class PitchOnStems(Objective):
    """The pitch loss alone. `stems` says how many examples are separated and kept."""

    model: JointModel
    takes_channels = True
    curriculum = SeparatedFirst

    def __init__(self, model: Model, recipe_settings: MajlSettings, stems: int = _STEMS) -> None:
        if not isinstance(model, JointModel) or not model.gives_pitch:
            raise ValueError("it trains the estimator of one separator and one estimator")
        if not isinstance(stems, int) or stems < 1:
            raise ValueError("stems must be a whole number above 0")
        if recipe_settings.augmentation.harmony_share:
            raise ValueError("it learns one pitch at a time, so harmony_share must be 0")
        super().__init__(model)
        model.separator.requires_grad_(False)
        self._settings = recipe_settings

    def parts(self) -> list[nn.Module]:
        """The estimator."""
        return [self.model.estimator]

    def merit(self, scores: Mapping[str, float]) -> float:
        """The overall accuracy of the pitch."""
        return scores.get("oa", 0)

    def forward(self, batch: Example[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """The separator does not run."""
        logits = self.model.estimate(batch.target)
        loss, _, _ = trusted_pitch_loss(self.model.grid, logits, batch, self._settings)
        return self._settings.pitch_loss_weight * loss.mean(), {"pitch_loss": loss}
