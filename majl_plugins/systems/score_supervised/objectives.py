"""Hung et al. 2021: the three steps of learning to separate from scores, and the baselines."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from majl_plugins.core.arrays import rms
from majl_plugins.core.model_info import KEYS
from majl_plugins.core.track import Track
from majl_plugins.data.loading import LoadedScore, load_score
from majl_plugins.nn.contracts import Statistics
from majl_plugins.nn.model import Model
from majl_plugins.systems.score_supervised import losses
from majl_plugins.systems.score_supervised.network import ScoreTcn
from majl_plugins.tasks.notes.examples import NoteExample, NoteExamples, piano_rolls
from majl_plugins.training.contracts import Objective

# The paper's length. Eq. 6 asks which instruments play within a clip.
_CLIP_SECONDS = 4

# Eq. 9 has no floor, and would undo the transcriptor. It stops where a frame of a fake mixture is
# transcribed this many times as badly as the real mixtures are.
_FAKE_MARGIN = 2
# A loss's merit is its distance in dB below this, so that it beats an epoch without one.
_LOSS_CEILING = 1e10
_VALIDATION_BATCH = 16


def consecutive_clips(score: LoadedScore, rate: int, hop: int) -> tuple[Tensor, Tensor]:
    """The mixture at level 1 as (clips, samples), and rolls (clips, frames, instruments, 88).

    Silence fills the last clip.
    """
    frames = round(_CLIP_SECONDS * rate / hop)
    level = rms(score.mixture)
    audio = np.pad(score.mixture / level, (0, -len(score.mixture) % (frames * hop)))
    notes = [
        (note.onset * rate / hop, note.offset * rate / hop, note.pitch, part)
        for part, played in enumerate(score.notes)
        for note in played
    ]
    roll = piano_rolls(np.array(notes), len(audio) // hop + 1, len(score.notes))[:, :, 0]
    rolls = torch.from_numpy(roll).unfold(0, frames + 1, frames).movedim(-1, 1)
    return torch.from_numpy(audio).float().reshape(-1, frames * hop), rolls


class ScoreSupervision(Objective):
    """Stage 1 trains the critic, stage 2 the separator against it, and stage 3 both.

    The weights are the paper's alphas and betas, in the order of eq. 4, 8 and 11. With two
    `stage_shares` the run ends before fine-tuning.
    """

    model: ScoreTcn

    def __init__(
        self,
        model: Model,
        instrument_weight: float = 0.03,
        pitch_weight: float = 0.1,
        clip_weight: float = 1.0,
        harmonic_weight: float = 0.1,
        adversarial_mixture_weight: float = 0.2,
        adversarial_transcription_weight: float = 0.05,
        harmonics: int | None = None,
        harmonic_cents: float = 0.0,
        stage_shares: Sequence[float] = (0.3, 0.4, 0.3),
    ) -> None:
        if not isinstance(model, ScoreTcn) or model.critic is None:
            raise ValueError("it trains the network score_tcn, with a critic")
        if len(stage_shares) not in (2, 3) or min(stage_shares) <= 0:
            raise ValueError("stage_shares must be two or three numbers above 0")
        super().__init__(model)
        self.stage_shares = tuple(share / sum(stage_shares) for share in stage_shares)
        self.weights = {
            "score_loss": 1.0,
            "instrument_loss": instrument_weight,
            "pitch_loss": pitch_weight if model.gives_notes else 0.0,
            "critic_loss": 1.0,
            "clip_loss": clip_weight,
            "harmonic_loss": harmonic_weight,
            "adversarial_mixture_loss": adversarial_mixture_weight,
            "adversarial_transcription_loss": adversarial_transcription_weight,
        }
        bins = model.stft.size // 2 + 1
        mask = losses.harmonic_bins(bins, model.sample_rate, harmonics, harmonic_cents)
        self.harmonic_bins = nn.Buffer(mask, persistent=False)
        self.rates = nn.Buffer(torch.full((len(model.instruments),), 0.5))

    def begin(self, stage: int, examples: NoteExamples) -> None:
        """Freeze the network that rests, and measure how often each instrument plays."""
        super().begin(stage, examples)
        self.rates.copy_(torch.from_numpy(examples.activity()))
        self.model.separator.requires_grad_(stage > 1)
        self._critic.requires_grad_(stage != 2)

    def parts(self) -> list[nn.Module]:
        """The separator and the critic, whose gradients are clipped apart."""
        return [self.model.separator, self._critic]

    @torch.no_grad()
    def validation_loss(self, track: Track) -> float:
        """The stage's loss without its adversarial terms, which reward mistakes."""
        model = self.model
        score = load_score(track, model.sample_rate, model.instruments)
        audio, rolls = consecutive_clips(score, model.sample_rate, model.hop)
        total, device = 0.0, self.rates.device
        for clips in zip(*(x.split(_VALIDATION_BATCH) for x in (audio, rolls)), strict=True):
            terms = self._terms(clips[0].to(device), clips[1].to(device), adversarial=False)
            total += len(clips[0]) * float(self._total(terms))
        return total / len(audio)

    def merit(self, scores: Mapping[str, float]) -> float:
        """As in the paper, epochs are ranked by their validation loss, which needs no stems."""
        return 10 * math.log10(_LOSS_CEILING / scores["loss"]) if scores.get("loss") else 0.0

    def forward(self, batch: NoteExample[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """Eq. 4 for the critic, eq. 8 for the separator, and in stage 3 eq. 8 and 11."""
        terms = self._terms(batch.mixture, batch.rolls[..., 0, :], adversarial=self.stage == 3)
        return self._total(terms), terms

    def _terms(self, audio: Tensor, roll: Tensor, *, adversarial: bool) -> Statistics:
        mixture = self.model.magnitude(audio)
        labels = roll if self.model.gives_notes else roll.amax(-1, keepdim=True)
        terms = {} if self.stage == 2 else self._transcription(mixture, labels)
        if self.stage > 1:
            sources = self.model.masks(mixture) * mixture.unsqueeze(2)
            terms |= self._separation(mixture, sources, roll, labels)
        if adversarial:
            terms |= self._adversarial(sources.detach(), labels, terms["score_loss"].detach())
        return terms

    def _total(self, terms: Statistics) -> Tensor:
        return torch.stack([self.weights[name] * term for name, term in terms.items()]).sum()

    @property
    def _critic(self) -> nn.Module:
        assert self.model.critic is not None
        return self.model.critic

    def _transcription(self, mixture: Tensor, labels: Tensor) -> Statistics:
        logits, weights = self._critic(mixture), losses.class_weights(labels, self.rates)
        return {
            "score_loss": losses.score_loss(logits, labels, weights),
            "instrument_loss": losses.instrument_loss(logits, labels, weights),
            "pitch_loss": losses.pitch_loss(logits, labels),
        }

    def _separation(
        self, mixture: Tensor, sources: Tensor, roll: Tensor, labels: Tensor
    ) -> Statistics:
        # Trained on this loss, the critic would learn to forgive the separator's mistakes.
        fixed = {name: tensor.detach() for name, tensor in self._critic.named_parameters()}
        logits = functional_call(self._critic, fixed, _each_alone(sources))
        terms = {"critic_loss": self._per_source(logits, losses.own_rolls(labels), labels)}
        # In these units a frame's magnitudes add up to 88 on average, at any level.
        unit = KEYS / mixture.sum(-1).mean().clamp_min(1.0)
        if self.weights["clip_loss"]:
            active = roll.amax((1, 3), keepdim=True)
            terms["clip_loss"] = unit * losses.mixture_loss(mixture, sources, active)
        if self.weights["harmonic_loss"]:
            active = roll @ self.harmonic_bins > 0
            terms["harmonic_loss"] = unit * losses.mixture_loss(mixture, sources, active)
        return terms

    def _adversarial(self, sources: Tensor, labels: Tensor, real_loss: Tensor) -> Statistics:
        terms = {}
        if self.weights["adversarial_mixture_loss"]:
            fake, roll = losses.remixed(sources, labels)
            weights = losses.class_weights(roll, self.rates)
            terms["adversarial_mixture_loss"] = losses.fake_mixture_loss(
                self._critic(fake), roll, weights, _FAKE_MARGIN * real_loss
            )
        if self.weights["adversarial_transcription_loss"]:
            logits, others = self._critic(_each_alone(sources)), labels - losses.own_rolls(labels)
            terms["adversarial_transcription_loss"] = self._per_source(logits, others, labels)
        return terms

    def _per_source(self, logits: Tensor, targets: Tensor, labels: Tensor) -> Tensor:
        """Eq. 5 or 10, summed over the sources."""
        weights = losses.class_weights(labels, self.rates)
        return len(targets) * losses.score_loss(logits.view(targets.shape), targets, weights)


class StemSupervision(Objective):
    """Table 1's supervised baseline: L1 between each source's magnitudes and its stem's."""

    model: ScoreTcn
    reads_stems = True

    def __init__(self, model: Model) -> None:
        if not isinstance(model, ScoreTcn) or model.critic is not None:
            raise ValueError("it trains the network score_tcn, with `critic: none`")
        super().__init__(model)

    def forward(self, batch: NoteExample[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """The L1 distance from the stems' magnitudes, as a mean over all bins."""
        mixture = self.model.magnitude(batch.mixture)
        sources = self.model.masks(mixture) * mixture.unsqueeze(2)
        return (sources - self.model.magnitude(batch.stems).transpose(1, 2)).abs().mean(), {}


def _each_alone(sources: Tensor) -> Tensor:
    """(batch, frames, instruments, bins) to (instruments * batch, frames, bins)."""
    return sources.permute(2, 0, 1, 3).flatten(0, 1)
