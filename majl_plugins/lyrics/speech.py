"""The speech model, which tells how likely each letter is in each 20 ms of a voice."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, explained
from majl_plugins.core.machine import cpu_has_bf16
from majl_plugins.core.text import user_path
from majl_plugins.storage.downloads import Download
from majl_plugins.storage.hub import cached_file, hub_path, is_address

DEFAULT_MODEL = "facebook/wav2vec2-base-960h"
RATE, HOP = 16000, 320
# A frame hears this many samples more than a hop.
_OVERHANG = 80
_RENAMED = {
    "wav2vec2.feature_extractor": "feature_extractor",
    "wav2vec2.feature_projection": "encoder.feature_projection",
    "wav2vec2.encoder": "encoder.transformer",
    "lm_head": "aux",
}


class SpeechModel:
    """A wav2vec 2.0 model for CTC in Hugging Face's layout, run by torchaudio.

    Attributes:
        letters: The column of each letter, in lower case. That between two words is `|`.
        blank: The column that says that no new letter starts.
        columns: How many there are.
    """

    def __init__(self, name: str) -> None:
        settings = json.loads(_file(name, "config.json").read_bytes())
        if "Wav2Vec2ForCTC" not in settings["architectures"] or settings.get("adapter_attn_dim"):
            raise ValueError("it must be a Wav2Vec2ForCTC without adapters")
        columns = json.loads(_file(name, "vocab.json").read_bytes())
        self.letters: dict[str, int] = {k.lower(): v for k, v in columns.items() if len(k) == 1}
        self.blank: int = settings["pad_token_id"]
        self.columns: int = settings["vocab_size"]
        self._network = _network(settings, _weights(name))

    def hear(self, voice: Floats) -> Floats:
        """Log probabilities (frames, columns), for a whole number of hops at `RATE`."""
        import torch

        level = (voice - voice.mean()) / (voice.std() + 1e-7)
        samples = torch.from_numpy(np.pad(level, _OVERHANG // 2))[None]
        with torch.inference_mode():
            logits, _ = self._network(samples.to(self._network.aux.weight.dtype))
        return np.asarray(logits[0].float().log_softmax(-1))


@lru_cache(maxsize=1)
def load_speech_model(name: str | None = None) -> SpeechModel:
    """From a folder, or a hub repository such as `owner/name`. It is kept for the next song."""
    # Three libraries read these files, and each has errors of its own.
    with explained(f"{name or DEFAULT_MODEL} is no usable speech model", Exception):
        return SpeechModel(name or DEFAULT_MODEL)


def _file(model: str, name: str) -> Path:
    if (folder := user_path(model)).is_dir():
        return folder / name
    address = f"{'' if is_address(model) else 'hf://'}{model}/{name}"
    return cached_file(Download(address)) or hub_path(address)


def _weights(model: str) -> dict[str, Any]:
    import torch
    from safetensors.torch import load_file

    try:
        return load_file(_file(model, "model.safetensors"))
    except (MajlError, FileNotFoundError) as error:
        try:
            return dict(torch.load(_file(model, "pytorch_model.bin"), "cpu", weights_only=True))
        except (MajlError, FileNotFoundError):
            raise error from None


def _network(settings: dict[str, Any], weights: dict[str, Any]) -> Any:
    import torch
    from torchaudio.models import wav2vec2_model

    layers = zip(*(settings[f"conv_{key}"] for key in ("dim", "kernel", "stride")), strict=True)
    with torch.random.fork_rng(devices=[]):
        network = wav2vec2_model(
            extractor_mode=f"{settings['feat_extract_norm']}_norm",
            extractor_conv_layer_config=list(layers),
            extractor_conv_bias=settings["conv_bias"],
            encoder_embed_dim=settings["hidden_size"],
            encoder_pos_conv_kernel=settings["num_conv_pos_embeddings"],
            encoder_pos_conv_groups=settings["num_conv_pos_embedding_groups"],
            encoder_num_layers=settings["num_hidden_layers"],
            encoder_num_heads=settings["num_attention_heads"],
            encoder_ff_interm_features=settings["intermediate_size"],
            encoder_layer_norm_first=settings["do_stable_layer_norm"],
            aux_num_out=settings["vocab_size"],
            encoder_projection_dropout=0,
            encoder_attention_dropout=0,
            encoder_ff_interm_dropout=0,
            encoder_dropout=0,
            encoder_layer_drop=0,
        )
    kind = torch.bfloat16 if cpu_has_bf16() else torch.float32
    renamed = {
        new + name.removeprefix(old): tensor.to(kind)
        for name, tensor in weights.items()
        for old, new in _RENAMED.items()
        if name.startswith(old)
    }
    network.load_state_dict(renamed, assign=True)
    return network.eval()
