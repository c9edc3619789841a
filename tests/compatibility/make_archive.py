"""Writes the archive of the latest release, with that release's own code.

mkdir RELEASE && git archive e7929cf | tar x -C RELEASE
PYTHONPATH=RELEASE:RELEASE/tests python tests/compatibility/make_archive.py

An earlier archive was written by this script as it stood in the commit that added that archive.
"""

import contextlib
import json
import shutil
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
import yaml
from checkpoints import BANDS, SMALL_ROFORMER
from helpers import make_mir1k, pitch_rows, tone, write_audio, write_text

import majl_plugins as majl
from majl_plugins.cli.main import main
from majl_plugins.models.building import build_model
from majl_plugins.nn.model import ModelSpec

RELEASE = "e7929cf"
BRIEF = {
    **{"segment_seconds": 0.3, "batch_size": 2, "max_steps": 4, "steps_per_epoch": 2},
    **{"precision": "fp32", "eval_precision": "fp32", "device": "cpu"},
    **{"noprogressbar": True, "tensorboard": False, "estimator_args": {"width": 2}},
}
TINY = BRIEF | {"separator_args": {"widths": [4, 4], "bands": [[512, 64]], "lstm_size": 2}}
STEREO = {"widths": [4, 6], "bands": [[128, 32], [384, 96]], "lstm_size": 2, "context_layers": 0}
OWN_SONGS = {"dataset": "custom", "data_folder": "band"}
# Each run's settings, and the stage in which it is stopped.
RUNS = {
    "two_stages": (TINY | {"data_folder": "MIR-1K", "labelled_singers": 2}, "stage2"),
    "several": (TINY | OWN_SONGS | {"targets": ["bass", "vocals", "drums"]}, "stage1"),
    "instrument": (TINY | OWN_SONGS | {"dataset_args": {"target": "bass"}}, "stage1"),
    "lead": (
        BRIEF
        | OWN_SONGS
        | {"separator": "compact_stereo", "separator_args": STEREO, "targets": "vocals"}
        | {"objective": "lead_and_backing"},
        "stage1",
    ),
}
FILTERS = {"n_filters": 8, "kernel_size": 16, "stride": 8, "n_blocks": 1, "n_repeats": 1}
THREE = {"sources": ["drums", "bass", "vocals"]}
DEMUCS = {"channels": 8, "nfft": 256, "depth": 2, "t_layers": 0, "segment": 0.2}
# Other libraries' networks, each of which keeps an output that is not its first.
ADAPTERS = {
    "asteroid_convtasnet": FILTERS
    | {"bn_chan": 4, "hid_chan": 4, "skip_chan": 4, "n_src": 2, "source": 1},
    "speechbrain_convtasnet": {"filters": 8, "bottleneck": 4, "hidden": 4, "blocks": 1}
    | {"repeats": 1, "sources": 2, "source": 1},
    "hdemucs": THREE
    | {"channels": 4, "dconv_comp": 2, "nfft": 256, "depth": 4, "growth": 1, "sample_rate": 16000},
    "htdemucs": THREE | DEMUCS | {"samplerate": 16000},
    "htdemucs_ft": THREE | DEMUCS | {"samplerate": 16000},
    "openunmix": THREE
    | {"hidden_size": 4, "layers": 1, "heard_bins": 16, "fft_size": 64, "hop": 32}
    | {"sample_rate": 16000},
    "bs_roformer": THREE
    | SMALL_ROFORMER
    | BANDS["bs"]
    | {"sample_rate": 16000, "mask_estimator_depth": 1},
}


def make_band(folder):
    for number, song in enumerate(("train/a", "train/b", "valid/c", "test/d")):
        pitches = {"lead_vocals": 200 + 25 * number, "bass": 55 + 5 * number}
        for name, hz in pitches.items():
            write_audio(folder / song / f"{name}.flac", tone(hz, 0.7) / 3)
            write_text(folder / song / f"{name}.csv", "time,hz\n" + pitch_rows(hz, 0.7))
        write_audio(folder / song / "backing_vocals.flac", tone(610 + 40 * number, 0.7) / 6)
        noise = np.random.default_rng(number).normal(0, 0.03, 11200)
        write_audio(folder / song / "drums.flac", noise, subtype="PCM_S8")


def stop_run(name, stage, settings):
    """Keep a run as Ctrl-C leaves it, at the first checkpoint of that stage."""
    save = majl.JointBrain._save_intra_epoch_ckpt

    def save_and_stop(self):
        save(self)
        if self.folder.name == stage:
            raise KeyboardInterrupt

    majl.JointBrain._save_intra_epoch_ckpt = save_and_stop
    with contextlib.suppress(KeyboardInterrupt):
        majl.train("majl.yaml", **settings, output_folder=name)
    majl.JointBrain._save_intra_epoch_ckpt = save


def heard(model, **options):
    found = majl.separate(*soundfile.read("song.flac"), model, majl.Options(**options))
    return {name: stem[::100].tolist() for name, stem in found.stems.items()}


def add_runs():
    expected = {}
    for name, (settings, stage) in RUNS.items():
        results = majl.train("majl.yaml", **settings, output_folder="whole")
        shutil.copy("whole/model.safetensors", f"{name}.safetensors")
        shutil.copy(f"whole/{stage}/scores.json", f"{name}_scores.json")
        shutil.rmtree("whole")
        stop_run(name, stage, settings)
        expected[name] = {"settings": settings, "stage": stage, "results": results}
    shutil.rmtree("two_stages/stage1/checkpoints")
    return expected


def add_models():
    torch.manual_seed(0)
    lead = majl.load_model("lead.safetensors")
    for layer in lead.lead_branch.band_outputs:
        torch.nn.init.normal_(layer.weight)
    majl.save_model(lead, "lead.safetensors")
    majl.save_model(majl.load_model("several.safetensors").members[0], "bass.safetensors")
    options = {"several": {}, "bass": {}, "lead": {"stems": ["lead_vocals", "backing_vocals"]}}
    for name, arguments in ADAPTERS.items():
        model = build_model(ModelSpec(name, "compact", arguments, {"width": 2}))
        majl.save_model(model.eval(), f"{name}.safetensors")
        options[name] = {"all_stems": bool(model.separator.further_stems)}
    expected = {}
    for name, chosen in options.items():
        model = majl.load_model(f"{name}.safetensors")
        model.eval_precision = "fp32"
        expected[f"{name}.safetensors"] = {"options": chosen, "stems": heard(model, **chosen)}
        if name in ("several", "lead"):
            majl.export_model(model, f"{name}.onnx")
            stems = heard(majl.load_exported(f"{name}.onnx"), **chosen)
            expected[f"{name}.onnx"] = {"options": chosen, "stems": stems}
    return expected


def add_song_folders():
    for number, name in enumerate(("ann/one", "bo/two", "cy/three")):
        write_audio(Path(f"albums/{name}.flac"), tone(220 + 30 * number, 0.5))
    commands = [
        "separate song.flac -o songs/several --model several.onnx --format flac --bpm 90",
        "separate song.flac -o songs/lead --model lead.safetensors --stems lead_vocals",
        "separate song.flac -o songs/htdemucs --model htdemucs.safetensors --all-stems",
        "separate albums -o tree --tree --model two_stages.safetensors --format flac",
    ]
    for command in commands:
        assert main(command.split()) == 0
    return commands


def add_scores():
    for name in ("two_stages", "instrument"):
        command = f"evaluate mir1k MIR-1K --model {name}.safetensors -o scores/{name}.json"
        assert main(command.split()) == 0
    plan = {"split": "valid", "seeds": [1], "arms": {"plain": {"method": "naive"}}}
    write_text(Path("plan.yaml"), yaml.dump(plan | {"shared": TINY | {"max_steps": 1}}))
    command = "study study.yaml --plan plan.yaml --records records --data_folder MIR-1K"
    assert main(command.split()) == 0
    shutil.rmtree("results")
    return command


def anonymous(member):
    if member.name.endswith(("MIR-1K", "log.txt", ".lock")):
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    target = Path(__file__).absolute().with_name(f"release_{RELEASE}.tar.xz")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        make_mir1k(Path("MIR-1K"))
        make_band(Path("band"))
        write_audio(Path("song.flac"), tone(np.repeat([220, 330], 4000), 0.5) + tone(55, 0.5))
        expected = {"runs": add_runs(), "models": add_models()}
        expected |= {"songs": add_song_folders(), "study": add_scores()}
        Path("expected.json").write_text(json.dumps(expected))
        with tarfile.open(target, "w:xz") as archive:
            archive.add(".", filter=anonymous)
