import json

import numpy as np
import pytest
from helpers import make_duos, play, write_audio, write_midi, write_text

from majl_plugins import MajlError, PitchCurve
from majl_plugins.core.notes import curve_to_notes
from majl_plugins.core.pitch_curve import midi_to_hz
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_score

NOTES = [(0.1, 0.5, 60), (0.5, 0.9, 64)]


def names(splits):
    return [[track.name for track in part] for part in (splits.train, splits.valid, splits.test)]


def opened(name, folder, **arguments):
    return open_dataset(name, str(folder), arguments)


def test_maps_in_its_official_layout(tmp_path):
    for piano, pieces in (("AkPnBcht", ["a", "b_1", "c"]), ("ENSTDkAm", ["c"])):
        write_audio(tmp_path / piano / "ISOL" / f"MAPS_ISOL_NO_{piano}.wav", play(NOTES, 1))
        for piece in pieces:
            audio = write_audio(
                tmp_path / piano / "MUS" / f"MAPS_MUS-{piece}_{piano}.wav", play(NOTES, 1)
            )
            write_text(
                audio.with_suffix(".txt"), "OnsetTime\tOffsetTime\tMidiPitch\n0.1\t0.9\t50\n"
            )
    write_midi(audio.with_suffix(".mid"), {("", 0): NOTES})
    splits = opened("maps", tmp_path)
    train, valid, test = names(splits)
    assert sorted(train + valid) == ["MAPS_MUS-a_AkPnBcht", "MAPS_MUS-b_1_AkPnBcht"] and valid
    assert test == ["MAPS_MUS-c_ENSTDkAm"]
    assert [[n.pitch for n in t[0].parts[0].notes()] for t in (splits.train, splits.test)] == [
        [50],
        [60, 64],
    ]


@pytest.mark.parametrize("form", ["csv", "records", "columns"])
def test_maestros_indexes(tmp_path, form):
    records = [
        {
            "title": "A, B",
            "split": split,
            "audio_filename": f"2018/{split}.wav",
            "midi_filename": f"2018/{split}.midi",
        }
        for split in ("test", "validation", "train")
    ]
    for record in records:
        write_audio((tmp_path / record["audio_filename"]).with_suffix(".flac"), play(NOTES, 1))
        write_midi(tmp_path / record["midi_filename"], {("", 0): NOTES})
    rows = [records[0].keys(), *(record.values() for record in records)]
    content = {
        "csv": "\n".join(",".join(f'"{cell}"' for cell in row) for row in rows),
        "records": json.dumps(records),
        "columns": json.dumps(
            {k: {str(i): r[k] for i, r in enumerate(records)} for k in records[0]}
        ),
    }
    write_text(tmp_path / f"maestro-v3.0.0.{'csv' if form == 'csv' else 'json'}", content[form])
    assert names(opened("maestro", tmp_path)) == [
        ["2018/train"],
        ["2018/validation"],
        ["2018/test"],
    ]


def test_slakhs_slap_bass_keeps_its_octave_and_a_held_out_piece_does_not_train(tmp_path):
    songs = {"train/Track1": "a", "train/Track2": "b", "validation/Track3": "b"}
    for home, piece in songs.items():
        patch = "scarbee_jay_bass_slap_both" if piece == "a" else "pop_bass"
        stems = f"{{S00: {{program_num: 36, plugin_name: {patch}.nkm}}}}"
        write_text(tmp_path / home / "metadata.yaml", f"UUID: {piece}\nstems: {stems}")
        write_audio(tmp_path / home / "stems/S00.flac", np.zeros(800))
        write_midi(tmp_path / home / "MIDI/S00.mid", {("", 0): NOTES})
    splits = opened("slakh", tmp_path)
    assert names(splits) == [["train/Track1"], ["validation/Track3"], []]
    slap, other = (own[0].parts[0].notes()[0].pitch for own in (splits.train, splits.valid))
    assert (slap, other) == (NOTES[0][2], NOTES[0][2] - 12)


def test_slakh_sums_the_chosen_stems_and_lowers_the_bass(tmp_path):
    for home in ("train/Track00001", "validation/Track00002", "omitted/Track00003"):
        programs = {"S00": 33, "S02": 0, "S03": 1, "S04": 40, "S05": 30}
        lines = [
            f"  {s}: {{program_num: {p}, audio_rendered: false}}\n" for s, p in programs.items()
        ]
        write_text(tmp_path / home / "metadata.yaml", "stems:\n" + "".join(lines))
        for stem in list(programs)[:4]:
            write_audio(tmp_path / home / "stems" / f"{stem}.flac", play(NOTES, 1))
            write_midi(tmp_path / home / "MIDI" / f"{stem}.mid", {("", 0): NOTES})
    splits = opened("slakh", tmp_path)
    assert names(splits) == [["train/Track00001"], ["validation/Track00002"], []]
    loaded = load_score(splits.train[0], 16000, ["piano", "guitar", "bass"])
    assert [[n.pitch for n in part] for part in loaded.notes] == [[60, 60, 64, 64], [], [48, 52]]
    assert loaded.stems == pytest.approx(np.outer([2, 0, 1], play(NOTES, 1)), abs=1e-3)
    assert loaded.mixture == pytest.approx(3 * play(NOTES, 1), abs=1e-3)
    assert opened("slakh", tmp_path, instruments=["violin"]).train[0].mixture[0].path.stem == "S04"
    with pytest.raises(MajlError, match=r"Unknown instrument 'gitar'\. Did you mean 'guitar'"):
        opened("slakh", tmp_path, instruments=["gitar"])


def test_a_folder_of_scores_names_instruments_by_track_or_program(tmp_path):
    splits = opened("scores", make_duos(tmp_path))
    assert names(splits) == [["train/a", "train/b", "train/c"], ["valid/d"], ["test/e"]]
    violin, bassoon = splits.test[0].parts
    assert (violin.instrument, bassoon.audio[0].path.name) == ("violin", "bassoon.wav")
    assert min(n.pitch for n in violin.notes()) > max(n.pitch for n in bassoon.notes())


def test_vibrato_is_one_note_and_a_step_is_two():
    times = np.arange(0, 2, 0.003)
    pitch = np.select([times < 0.2, times < 1, times < 1.8], [0, 60, 62])
    sung = midi_to_hz((pitch + 0.7 * np.sin(2 * np.pi * 5.5 * times)) * (pitch > 0))
    notes = np.array(curve_to_notes(PitchCurve(times, sung)))
    assert notes[:, :3] == pytest.approx(np.array([[0.2, 1, 60], [1, 1.8, 62]]), abs=0.06)


def test_the_real_note_datasets(real_data):
    for name, counts in (("maps", [27, 3, 8]), ("ssvd", [23, 3, 6]), ("bach10", [7, 1, 2])):
        splits = open_dataset(name, None, {})
        assert list(map(len, names(splits))) == counts
        assert len(load_score(splits.test[0], 16000, ()).notes[0]) > 20
    # The dataset's aligned score starts the first piece's four parts on these keys, at 220 ms.
    first = [part.notes()[0] for part in splits.train[0].parts]
    assert [note.pitch for note in first] == [72, 67, 64, 48]
    assert [note.onset for note in first] == pytest.approx([0.22] * 4, abs=0.1)


def test_official_samples(real_data):
    def first(name, folder):
        splits = opened(name, real_data / "formats" / folder)
        return [*splits.train, *splits.valid, *splits.test][0]

    assert len(first("maestro", "maestro").parts[0].notes()) == 4197
    assert first("mdb_stem_synth", "mdb_stem_synth").singer == "AClassicEducation"
    for folder in ("slakh/slakh2100_flac_redux", "slakh/babyslakh_16k"):
        parts = first("slakh", folder).parts
        assert [part.instrument for part in parts] == ["piano", "guitar", "guitar", "bass"]
        assert all(part.notes() for part in parts)
