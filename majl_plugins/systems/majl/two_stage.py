"""MAJL's stages: train on full labels, label the rest, then train again from scratch on all."""

import logging
from dataclasses import replace
from functools import cached_property, partial

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Track
from majl_plugins.models.pretrained import is_model_file, weights_fingerprint
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model
from majl_plugins.storage.atomic import write_json
from majl_plugins.systems.majl.confidence import calibrate
from majl_plugins.systems.majl.pseudo_labels import (
    build_teacher,
    fill_from_pseudo_labels,
    is_labelled,
    measure_pseudo_labels,
    quality_report,
    write_pseudo_labels,
)
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.tasks.melody.examples import melody_examples
from majl_plugins.training import distributed
from majl_plugins.training.contracts import Objective
from majl_plugins.training.run_folder.inputs import audio_fingerprints
from majl_plugins.training.stages import MODEL, Run, TrainingSet
from majl_plugins.training.start import build_objective

logger = logging.getLogger(__name__)

_STAGE2_KEYS = (
    *("teacher", "teacher_quality", "skip_stage1", "calibrate_confidence"),
    *("confidence_threshold", "separation_threshold", "augmentation.remix_separated_share"),
)


class TwoStageRun(Run):
    """The run of a recipe that names no objective."""

    settings: MajlSettings
    fills_labels = restarts_each_stage = True

    @cached_property
    def stages(self) -> dict[str, float]:
        """Those that this run's labels allow, with equal shares."""
        if not self.settings.use_pseudo_labels:
            return {"stage1": 1.0}
        has_full_labels = any(track.fully_labelled for track in self.corpus.train)
        is_skipped = self.settings.skip_stage1 and self.corpus.incomplete
        names = ["stage1"] * (has_full_labels and not is_skipped)
        names += ["stage2"] * bool(self.corpus.incomplete)
        return dict.fromkeys(names, 1 / len(names))

    def check(self, model: Model) -> None:
        """The teacher too, unless Stage I will make it."""
        super().check(model)
        has_labels = any(track.has_stems or track.has_pitch for track in self.corpus.train)
        if not (has_labels or self.settings.use_pseudo_labels):
            raise MajlError("use_pseudo_labels is off, and no training track has a label.")
        if self.settings.teacher or "stage1" not in self.stages:
            self._teacher()

    def training_set(self, stage: str, model: Model) -> TrainingSet:
        """Stage II adds the pseudo-labelled tracks. Without it, each true label is learned."""
        if not self.settings.use_pseudo_labels:
            useful = [t for t in self.corpus.train if t.has_stems or t.has_pitch or t.is_backing]
            return melody_examples(replace(self.data, tracks=useful), model.hop)
        tracks = self.corpus.labelled if stage == "stage1" else self.corpus.train
        fill = partial(fill_from_pseudo_labels, self.folder / "pseudo_labels")
        return melody_examples(replace(self.data, tracks=tracks), model.hop, fill)

    def objective(self, stage: str) -> Objective:
        """Both stages start from the same state."""
        return build_objective(self.settings)

    def unused_keys(self) -> dict[str, str]:
        """Without single-labelled tracks, those of Stage II too."""
        idle = () if "stage2" in self.stages else _STAGE2_KEYS
        is_off = not self.settings.use_pseudo_labels
        reason = "use_pseudo_labels is off" if is_off else "no track needs pseudo-labels"
        return super().unused_keys() | dict.fromkeys(idle, reason)

    def announce(self) -> None:
        """Say which stage is left out, too."""
        super().announce()
        if "stage1" not in self.stages:
            teacher = " and ".join(self._teachers) or "the shipped singing-voice model"
            reason = (
                "skip_stage1 is set" if self.settings.skip_stage1 else "No track has both labels"
            )
            logger.info("%s, so there is no Stage I: %s labels them.", reason, teacher)
        if not self.settings.use_pseudo_labels:
            logger.info(
                "use_pseudo_labels is off, so one stage learns every true label. "
                "%d tracks have none, and are left out.",
                sum(not (t.has_stems or t.has_pitch) for t in self.corpus.incomplete),
            )
        elif "stage2" not in self.stages:
            logger.info("There is no single-labelled data, so the run ends after Stage I.")

    def before(self, stage: str) -> None:
        """Write and measure Stage II's pseudo-labels."""
        if stage != "stage2":
            return
        settings, tracks = self.settings, self.corpus.incomplete
        folder, teacher, calibration = self.folder / "pseudo_labels", self._teacher(), None
        logger.info("Pseudo-labelling %d tracks.", len(tracks))
        if settings.calibrate_confidence:
            calibration = distributed.on_main(lambda: calibrate(teacher, self.corpus.valid))
        audio = self.traits.audio
        # Once Stage II has begun it keeps its labels, even if a release brings another teacher.
        has_begun = any((self.folder / stage).glob("checkpoints/CKPT*"))
        made_by, quality = weights_fingerprint(teacher), settings.teacher_quality

        def label(pair: tuple[Track, str]) -> None:
            track, origin = pair[0], {"audio": pair[1], "teacher": made_by}
            if not is_labelled(folder, track, {"audio": pair[1]} if has_begun else origin):
                write_pseudo_labels(teacher, track, folder, audio, calibration, origin, quality)

        pairs = list(zip(tracks, audio_fingerprints(tracks, self.folder), strict=True))
        distributed.share(label, pairs, "Labelling")

        def measure(track: Track) -> dict[str, float]:
            whole, threshold = self.corpus.withheld.get(track.name), settings.confidence_threshold
            return measure_pseudo_labels(track, whole, folder, audio, threshold)

        report = quality_report(distributed.share(measure, tracks))
        distributed.on_main(lambda: write_json(folder / "report.json", report))
        summary = ", ".join(f"{key} {value:.4g}" for key, value in report.items())
        logger.info("Pseudo-labels: %s", summary)

    @property
    def _teachers(self) -> list[str]:
        teacher = self.settings.teacher
        return [teacher] if isinstance(teacher, str) else teacher or []

    def _teacher(self) -> JointModel:
        """The model that writes the pseudo-labels, on this run's clock."""
        own = self.folder / "stage1" / MODEL
        start, fallback = self.settings.estimator_from, "shipped"
        if "stage1" in self.stages and own.exists():
            fallback = str(own)
        elif self._teachers and start and is_model_file(start):
            fallback = start
        teacher = build_teacher(
            self._teachers, fallback, self.settings.sample_rate, self.settings.hop
        )
        return self.placed(teacher)
