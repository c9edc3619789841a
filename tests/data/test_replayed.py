"""The piano model's training data: performances, string pianos, rooms and the two datasets."""

import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from helpers import make_maps
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError, Note
from majl_plugins.data.loading import load_score
from majl_plugins.data.readers.piano import read_maps_pianos
from majl_plugins.data.synthesis import maps_replayed
from majl_plugins.data.synthesis.maps_replayed import (
    VALID_FONT,
    chorale,
    improvised,
    playable,
    read_maps_replayed,
    replayed,
)
from majl_plugins.data.synthesis.piano_sound import StringPiano, box_room, diffuse_room


def test_a_key_is_let_go_before_it_is_struck_again():
    notes = [
        Note(0, 2, 60),
        Note(0.98, 2, 60),
        Note(1, 9, 60, 200),
        Note(1, 2, 109),
        Note(4, 5, 50),
    ]
    assert playable(notes, 3) == [Note(0, 1, 60), Note(1, 3, 60, 127)]


@given(st.integers(0, 10**6))
def test_performances_can_be_played(seed):
    rng, score = np.random.default_rng(seed), [Note(t, t + 2, 60 + t % 2) for t in range(9)]
    for notes in (replayed(rng, score, 3), improvised(rng, 3), *chorale(rng, [55], 3)):
        assert notes and all(0 <= n.onset < n.offset <= 3 and 21 <= n.pitch <= 108 for n in notes)
        by_key = sorted(notes, key=lambda note: (note.pitch, note.onset))
        assert all(a.offset <= b.onset for a, b in pairwise(by_key) if a.pitch == b.pitch)


def test_a_string_piano_is_in_tune_on_time_and_follows_the_touch():
    piano = StringPiano(np.random.default_rng(0), 16000)
    soft, loud = (piano.play([Note(0.25, 0.75, 69, force)], 2) for force in (40, 100))
    spectrum = np.abs(np.fft.rfft(loud))
    assert spectrum[:1200].argmax() / 2 == pytest.approx(440, abs=3)
    # A stiff string's fourth partial is sharp.
    assert 1 < spectrum[3300:3800].argmax() / 2 + 1650 - 2 * spectrum[:1200].argmax() < 30
    assert not loud[:4000].any() and loud[4000:4200].std() > 10 * loud[20000:].std()
    assert loud.std() > 3 * soft.std()


@pytest.mark.parametrize("room", [box_room, diffuse_room])
def test_a_room_starts_with_its_direct_sound_and_dies_away(room):
    response = room(np.random.default_rng(0), 16000)
    assert response[0] == pytest.approx(1)
    assert response[400:2000].std() > 3 * response[6000:].std() > 0


def test_one_piano_and_its_pieces_are_held_out_and_the_real_one_is_left_out(tmp_path):
    splits = read_maps_pianos(make_maps(tmp_path))
    assert [track.name for track in splits.train] == ["MAPS_MUS-a_AkPnBcht"]
    assert [track.name for track in splits.valid] == ["MAPS_MUS-b_StbgTGd2"] and not splits.test
    assert splits.train[0].parts[0].notes() == [Note(0.2, 0.6, 60, 41), Note(0.6, 1, 64, 97)]
    with pytest.raises(MajlError, match="no piece on the piano Other"):
        read_maps_pianos(tmp_path, "Other")


@pytest.mark.skipif(
    not (shutil.which("fluidsynth") and Path(VALID_FONT).is_file()), reason="needs FluidSynth"
)
def test_takes_are_rendered_once_and_start_with_their_notes(tmp_path, monkeypatch):
    monkeypatch.setattr(maps_replayed, "_SECONDS", 2)
    arguments = make_maps(tmp_path / "maps"), str(tmp_path / "takes"), 2, [VALID_FONT]
    splits = read_maps_replayed(*arguments)
    assert (len(splits.train), len(splits.valid)) == (4, 7)
    for track in splits.train:
        score = load_score(track, 16000, ())
        heard = np.argmax(np.abs(score.mixture) > 0.003) / 16000
        assert heard == pytest.approx(score.notes[0][0].onset + 0.01, abs=0.02)
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "takes").iterdir()}
    read_maps_replayed(*arguments)
    assert written == {path: path.stat().st_mtime_ns for path in (tmp_path / "takes").iterdir()}


def test_takes_are_rendered_anew_for_other_scores(tmp_path, monkeypatch):
    monkeypatch.setattr(maps_replayed, "_SECONDS", 1)
    arguments = make_maps(tmp_path / "maps"), str(tmp_path / "takes"), 1, [], None
    first = read_maps_replayed(*arguments).train[0].mixture
    assert read_maps_replayed(*arguments).train[0].mixture == first
    score = next(tmp_path.rglob("MAPS_MUS-a_AkPnBcht.tsv"))
    score.write_text(score.read_text().replace("64", "65"))
    assert read_maps_replayed(*arguments).train[0].mixture != first


def test_a_missing_sound_font_is_explained(tmp_path):
    with pytest.raises(MajlError, match=r"missing\.sf2.*apt-get install"):
        read_maps_replayed(make_maps(tmp_path), str(tmp_path / "takes"), 1, ["missing.sf2"])
