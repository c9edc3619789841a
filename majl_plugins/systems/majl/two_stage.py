"""MAJL's stages: train on full labels, label the rest, then train again from scratch on all."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from torch import Tensor

from majl_plugins.core.errors import MajlError, refuse_unknown, require
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.targets import VOCALS, Target, family_of, is_voice, parse_targets
from majl_plugins.core.track import Track
from majl_plugins.data.sampling import TrainingData
from majl_plugins.evaluation.scoring import held_out
from majl_plugins.models.model_file import load_model
from majl_plugins.models.pretrained import is_model_file
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model
from majl_plugins.systems.majl.confidence import calibrate
from majl_plugins.systems.majl.pseudo_labels import (
    fill_from_pseudo_labels,
    is_labelled,
    measure_pseudo_labels,
    older_fingerprint,
    pseudo_pitch,
    quality_report,
    write_pseudo_labels,
)
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.systems.majl.teachers import build_teacher, describe_teacher, is_voice_model
from majl_plugins.tasks.melody.examples import LabelFiller, leave_unlabelled
from majl_plugins.tasks.melody.mixtures import joint_examples
from majl_plugins.training import distributed
from majl_plugins.training.curriculum import Curriculum, TrainingSet
from majl_plugins.training.run_folder.folder import MODEL, write_own
from majl_plugins.training.run_folder.inputs import audio_fingerprints

logger = logging.getLogger(__name__)

_STAGE2_KEYS = (
    *("teacher", "teacher_quality", "skip_stage1", "calibrate_confidence"),
    *("confidence_threshold", "separation_threshold", "augmentation.remix_separated_share"),
)


class TwoStages(Curriculum):
    """The curriculum of a recipe that names no objective."""

    settings: MajlSettings
    restarts_each_stage = True

    @property
    def fills_labels(self) -> bool:
        """Unless the recipe asks for Stage II's control."""
        return self.settings.use_pseudo_labels

    @cached_property
    def stages(self) -> dict[str, float]:
        """Those that this run's labels allow, with equal shares."""
        if not self.settings.use_pseudo_labels:
            return {"stage1": 1.0}
        full = [track for track in self.corpus.train if track.fully_labelled]
        has_full_labels = all(self._of(target, full) for target in self._targets)
        is_skipped = self.settings.skip_stage1 and self.corpus.incomplete
        names = ["stage1"] if has_full_labels and not is_skipped else []
        if self.corpus.incomplete:
            names.append("stage2")
        require(names, "One of the targets is in no training track.")
        return dict.fromkeys(names, 1 / len(names))

    @property
    def data(self) -> TrainingData:
        """Stage I begins by decoding its tracks, unless the run is a trial on a few of them."""
        decodes = "stage1" in self.stages and not self.run_options.get("debug")
        return replace(super().data, prepared_next=self.tracks("stage1") if decodes else ())

    def check(self, model: Model) -> None:
        """The teacher too, unless Stage I will make it."""
        has_labels = any(track.has_stems or track.has_pitch for track in self.corpus.train)
        if not (has_labels or self.fills_labels):
            raise MajlError("use_pseudo_labels is off, and no training track has a label.")
        super().check(model)
        names, teacher = [target.name for target in self._targets], self.settings.teacher
        refuse_unknown("target of a teacher:", teacher if isinstance(teacher, dict) else (), names)
        for target in self._targets if teacher or "stage1" not in self.stages else ():
            self._check_teacher(target)

    def tracks(self, stage: str) -> Sequence[Track]:
        """Stage II adds the pseudo-labelled tracks. Without it, each true label is learned."""
        if not self.fills_labels:
            return [t for t in self.corpus.train if t.has_stems or t.has_pitch or t.is_backing]
        return self.corpus.labelled if stage == "stage1" else self.corpus.train

    def with_labels(self, track: Track) -> Track:
        """With its teacher's pitch, if it has none of its own."""
        if track.has_pitch or not (track.lacks_labels and track.pitched and self.fills_labels):
            return track
        step = self.audio.hop / self.audio.rate
        return replace(track, pitch=partial(pseudo_pitch, self._labels, track, step))

    def training_set(self, stage: str, model: Model) -> TrainingSet:
        """Each stage has its own."""
        fill = partial(fill_from_pseudo_labels, self._labels)
        data = replace(self.data, tracks=self.tracks(stage))
        return self.examples(data, model, fill if self.fills_labels else leave_unlabelled)

    def examples(self, data: TrainingData, model: Model, fill: LabelFiller) -> TrainingSet:
        """From a stage's tracks, with `fill` for the labels that they lack."""
        return joint_examples(data, model, fill)

    def unused_keys(self) -> dict[str, str]:
        """Without single-labelled tracks, those of Stage II too."""
        idle = () if "stage2" in self.stages else _STAGE2_KEYS
        is_off = not self.settings.use_pseudo_labels
        reason = "use_pseudo_labels is off" if is_off else "no track needs pseudo-labels"
        return super().unused_keys() | dict.fromkeys(idle, reason)

    def announce(self) -> None:
        """Say which stage is left out."""
        if not self.fills_labels:
            unused = len(self.corpus.train) - len(self.tracks("stage1"))
            logger.info("use_pseudo_labels is off: %d tracks without labels are left out.", unused)
        elif "stage2" not in self.stages:
            logger.info("There is no single-labelled data, so the run ends after Stage I.")
        elif "stage1" not in self.stages:
            wanted = [t for t in self._targets if self._of(t, self.corpus.incomplete)]
            teachers = dict.fromkeys(describe_teacher(self._teachers(t), t) for t in wanted)
            names = " and ".join(teachers)
            logger.info("There is no Stage I for these tracks: %s labels them.", names)

    def before(self, stage: str, model: Model) -> None:
        """Write and measure Stage II's pseudo-labels."""
        if stage != "stage2":
            return
        logger.info("Pseudo-labelling %d tracks.", len(self.corpus.incomplete))
        report: dict[str, float] = {}
        for target, student in zip(self._targets, model.each_target, strict=True):
            if tracks := self._of(target, self.corpus.incomplete):
                teacher = self._teacher(target)
                model.trained_on |= teacher.trained_on
                self._label(teacher, target, tracks)
                ending = f"/{target.name}" if len(self._targets) > 1 else ""
                measures = self._measure(target, tracks, student.grid)
                report |= {key + ending: value for key, value in measures.items()}
        write_own(self.folder, "pseudo_labels/report.json", report)
        summary = ", ".join(f"{key} {value:.4g}" for key, value in report.items())
        logger.info("Pseudo-labels: %s", summary)

    @property
    def _labels(self) -> Path:
        return self.folder / "pseudo_labels"

    def _label(self, teacher: JointModel, target: Target, tracks: list[Track]) -> None:
        settings, audio, folder, calibration = self.settings, self.audio, self._labels, None
        if settings.calibrate_confidence and target.pitch_range:
            valid = held_out(teacher, self._of(target, self.corpus.valid))
            calibration = distributed.on_main(lambda: calibrate(teacher, valid))
        # Once Stage II has begun it keeps its labels, even if a release brings another teacher.
        has_begun = any((self.folder / "stage2").glob("checkpoints/CKPT*"))
        made_by, quality = teacher.fingerprint(), settings.teacher_quality
        same_teacher = () if has_begun else (made_by, older_fingerprint(teacher))

        def label(pair: tuple[Track, str]) -> None:
            track, origin = pair[0], {"audio": pair[1], "teacher": made_by}
            if not is_labelled(folder, track, pair[1], same_teacher):
                write_pseudo_labels(teacher, track, folder, audio, calibration, origin, quality)

        pairs = list(zip(tracks, audio_fingerprints(tracks, self.folder), strict=True))
        distributed.share(label, pairs, "Labelling")

    def _measure(self, target: Target, tracks: list[Track], grid: PitchGrid) -> dict[str, float]:
        def measure(track: Track) -> dict[str, Tensor]:
            whole, least = self.corpus.withheld.get(track.name), self.settings.confidence_threshold
            return measure_pseudo_labels(track, whole, self._labels, self.audio, least, grid)

        report = quality_report(distributed.share(measure, tracks))
        if count := report.get("labels_off_grid"):
            logger.warning(
                "%d of the teacher's labels for '%s' lie outside the pitch grid of %.0f to %.0f "
                "Hz, and are not trained on. pitch_ranges widens it.",
                *(count, target.name, grid.lowest_hz, grid.highest_hz),
            )
        return report

    @cached_property
    def _targets(self) -> Sequence[Target]:
        """A run of an earlier release may name its instrument only in `dataset_args`."""
        named = str(self.settings.dataset_args.get("target", ""))
        is_instrument = family_of(named) and not is_voice(named)
        return self.settings.named_targets or parse_targets([named if is_instrument else VOCALS])

    def _of(self, target: Target, tracks: Sequence[Track]) -> list[Track]:
        return [track for track in tracks if track.target_name in ("", target.name)]

    def _teachers(self, target: Target) -> list[str]:
        """Among several targets, a voice model labels the voices unless it is named for another."""
        teacher = self.settings.teacher
        given = teacher.get(target.name) if isinstance(teacher, dict) else teacher
        sources = [given] if isinstance(given, str) else given or []
        tuned = self.settings.model_from
        if tuned and not sources and "stage1" not in self.stages:
            return [tuned] if target.name in load_model(tuned).targets else []
        if isinstance(teacher, dict) or len(self._targets) == 1 or is_voice(target.name):
            return sources
        return [source for source in sources if not is_voice_model(source)]

    def _teacher(self, target: Target) -> JointModel:
        """The model that writes the target's pseudo-labels, on this run's clock."""
        settings, sources = self.settings, self._teachers(target)
        own, start, fallback = self.folder / "stage1" / MODEL, settings.estimator_from, None
        if "stage1" in self.stages and own.exists():
            fallback = str(own)
        elif sources and start and is_model_file(start):
            fallback = start if is_voice(target.name) or not is_voice_model(start) else None
        teacher = build_teacher(sources, fallback, settings.sample_rate, settings.hop, target)
        return self.placed(teacher)

    def _check_teacher(self, target: Target) -> None:
        tracks = self._of(target, self.corpus.incomplete)
        if not (self._teachers(target) or tracks):
            return
        needs_stems = any(not track.has_stems for track in tracks) and "stage1" not in self.stages
        if not self._teacher(target).stems and needs_stems:
            raise MajlError(
                f"No teacher can separate '{target.name}' in the tracks that lack its stem. Name "
                "a `teacher`, give some tracks both labels, or set use_pseudo_labels: false."
            )
        for source in self._teachers(target):
            if not is_voice(target.name) and is_voice_model(source):
                problem = f"has learned only voices, and may mislabel '{target.name}'"
                logger.warning("The teacher '%s' %s.", source, problem)
