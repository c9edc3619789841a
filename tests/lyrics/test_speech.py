"""Speech models: a tiny one in a folder, and the real one where it can be had."""

import json

import numpy as np
import pytest
import soundfile
import torch
from safetensors.torch import save_file

from majl_plugins import MajlError, Options, separate
from majl_plugins.lyrics.speech import load_speech_model

SETTINGS = {
    **{"architectures": ["Wav2Vec2ForCTC"], "pad_token_id": 3, "vocab_size": 4},
    **{"conv_dim": [4], "conv_kernel": [400], "conv_stride": [320], "conv_bias": False},
    **{"feat_extract_norm": "layer", "do_stable_layer_norm": True, "hidden_size": 4},
    **{"num_conv_pos_embeddings": 2, "num_conv_pos_embedding_groups": 1, "num_hidden_layers": 0},
    **{"num_attention_heads": 1, "intermediate_size": 4},
}


@pytest.fixture
def folder(tmp_path):
    """A model without weights, whose last bias says that its letters are 1 : 2 : 3 : 4."""
    (tmp_path / "config.json").write_text(json.dumps(SETTINGS))
    (tmp_path / "vocab.json").write_text(json.dumps({"|": 0, "A": 1, "Я": 2, "[PAD]": 3}))
    shapes = {
        "feature_extractor.conv_layers.0.conv.weight": (4, 1, 400),
        "feature_projection.projection.weight": (4, 4),
        "feature_projection.projection.bias": (4,),
        "encoder.pos_conv_embed.conv.weight_g": (1, 1, 2),
        "encoder.pos_conv_embed.conv.weight_v": (4, 4, 2),
        "encoder.pos_conv_embed.conv.bias": (4,),
        "masked_spec_embed": (4,),
    }
    for owner in ("feature_extractor.conv_layers.0", "feature_projection", "encoder"):
        shapes |= {f"{owner}.layer_norm.{name}": (4,) for name in ("weight", "bias")}
    weights = {f"wav2vec2.{name}": torch.randn(shape) for name, shape in shapes.items()}
    head = {"lm_head.weight": torch.zeros(4, 4), "lm_head.bias": torch.arange(1.0, 5).log()}
    save_file(weights | head, tmp_path / "model.safetensors")
    torch.save(weights | head, tmp_path / "pytorch_model.bin")
    return tmp_path


@pytest.mark.parametrize("missing", ["model.safetensors", "pytorch_model.bin"])
def test_a_folder_s_model_gives_a_row_for_each_20_ms(folder, missing):
    (folder / missing).unlink()
    model = load_speech_model(str(folder))
    assert (model.letters, model.blank) == ({"|": 0, "a": 1, "я": 2}, 3)
    heard = np.exp(model.hear(np.sin(np.arange(3200, dtype=np.float32))))
    assert heard == pytest.approx(np.tile([0.1, 0.2, 0.3, 0.4], (10, 1)), abs=0.005)


def test_a_model_that_cannot_be_had_or_used_is_named(folder):
    with pytest.raises(MajlError, match=r"nobody/nothing.*MAJL_OFFLINE"):
        load_speech_model("nobody/nothing")
    (folder / "config.json").write_text(json.dumps({"architectures": ["WhisperModel"]}))
    with pytest.raises(MajlError, match="no usable speech model: it must be a Wav2Vec2ForCTC"):
        load_speech_model(str(folder))


def test_the_real_model_places_the_words_of_a_real_verse(real_data, monkeypatch):
    monkeypatch.delenv("MAJL_OFFLINE")
    try:
        load_speech_model(None)
    except MajlError as error:
        pytest.skip(str(error))
    name = "coulton_code_monkey"
    audio, rate = soundfile.read(real_data / f"Songs/train/{name}.opus", 48000 * 25)
    text = (real_data / f"Lyrics/{name}.txt").read_text("utf-8")
    truth = np.loadtxt(real_data / f"Lyrics/{name}.words.tsv", usecols=0, encoding="utf-8")
    words = separate(audio, rate, options=Options(lyrics_text=text, notes_only=True)).words
    load_speech_model.cache_clear()
    errors = np.array([word.onset for word in words]) - truth
    assert (truth < 23).sum() > 20 and np.mean(np.abs(errors[truth < 23]) < 0.3) > 0.9
    # The clip ends within a line, whose start may be taken for a later line.
    assert len({word.line for word in words[(truth < 25).sum() :] if word.syllables}) <= 1
