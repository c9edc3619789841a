"""Freely licensed music from Debian's games: instrumentals, and a few sung songs."""

from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import AudioSource, Splits, Track

# Where each package puts its music, under /usr/share.
PACKAGES = {
    "fretsonfire-songs-muldjord": "games/fretsonfire/data/songs/muldjord/*/song.ogg",
    "fretsonfire-songs-sectoid": "games/fretsonfire/data/songs/sectoid/*/song.ogg",
    "warzone2100-music": "games/warzone2100/music/albums/*/*.opus",
    "drascula-music": "scummvm/drascula/audio/*.ogg",
    "hyperrogue-music": "hyperrogue/music/*.ogg",
    "xmoto-data": "games/xmoto/Textures/Musics/*.ogg",
}
_SUNG = "games/marsshooter/audio/music/0[1-8]*.ogg"
_HELD_OUT = {2: "valid", 6: "test"}
_CYCLE = 12


def read_debian_music(folder: Path, packages: list[str] | None = None) -> Splits:
    """The music of `packages`, or of all. Of every twelve pieces, one validates and one tests."""
    splits: dict[str, list[Track]] = {"train": [], "valid": [], "test": []}
    unknown = set(packages or ()) - PACKAGES.keys()
    if unknown:
        raise MajlError(
            f"Unknown music package '{min(unknown)}'. Choose from: {', '.join(PACKAGES)}."
        )
    for package in packages or PACKAGES:
        paths = sorted(folder.glob(PACKAGES[package]))
        if not paths:
            raise MajlError(f"{folder}: lacks {PACKAGES[package]}. Run: apt-get install {package}")
        for index, path in enumerate(paths):
            # Frets on Fire keeps the guitar in a file of its own.
            parts = [path, path.with_name("guitar.ogg")] if path.name == "song.ogg" else [path]
            name = f"{package}/{path.parent.name}/{path.stem}"
            track = Track(name, accompaniment=tuple(map(AudioSource, parts)))
            splits[_HELD_OUT.get(index % _CYCLE, "train")].append(track)
    return Splits(splits["train"], splits["valid"], splits["test"])


def read_debian_songs(folder: Path, songs: int = 8) -> Splits:
    """The first `songs` of Obsidian Shell's sung metal songs, with no stems, all for training."""
    paths = sorted(folder.glob(_SUNG))[:songs]
    if not paths:
        raise MajlError(f"{folder}: lacks {_SUNG}. Run: apt-get install marsshooter-data")
    return Splits([Track(path.stem, (AudioSource(path),)) for path in paths])
