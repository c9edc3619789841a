"""The dataset readers that come with the package."""

from majl_plugins.plugins.hooks import Factory, hookimpl
from majl_plugins.plugins.lazy import LazyFactory

_READERS = "majl_plugins.data.readers"


@hookimpl
def majl_datasets() -> dict[str, Factory]:
    """List the built-in datasets."""
    return {
        "adc2004": LazyFactory(f"{_READERS}.melody_sets:read_melody_set"),
        "bach10": LazyFactory(f"{_READERS}.bach10:read_bach10"),
        "bach10_solos": LazyFactory(f"{_READERS}.produced:read_bach10_solos"),
        "bands": LazyFactory("majl_plugins.data.synthesis.bands:read_bands"),
        "custom": LazyFactory(f"{_READERS}.custom:read_custom"),
        "debian_music": LazyFactory(f"{_READERS}.debian_music:read_debian_music"),
        "debian_songs": LazyFactory(f"{_READERS}.debian_music:read_debian_songs"),
        "generated": LazyFactory(f"{_READERS}.generated:read_generated"),
        "ikala": LazyFactory(f"{_READERS}.mir1k:read_ikala"),
        "maestro": LazyFactory(f"{_READERS}.piano:read_maestro"),
        "maps": LazyFactory(f"{_READERS}.piano:read_maps"),
        "maps_pianos": LazyFactory(f"{_READERS}.maps_pianos:read_maps_pianos"),
        "maps_replayed": LazyFactory(
            "majl_plugins.data.synthesis.maps_replayed:read_maps_replayed"
        ),
        "mdb_stem_synth": LazyFactory(f"{_READERS}.solos:read_mdb_stem_synth"),
        "medleydb": LazyFactory(f"{_READERS}.medleydb:read_medleydb"),
        "mir1k": LazyFactory(f"{_READERS}.mir1k:read_mir1k"),
        "mir_st500": LazyFactory(f"{_READERS}.mir_st500:read_mir_st500"),
        "mirex05": LazyFactory(f"{_READERS}.melody_sets:read_melody_set"),
        "multitrack_solos": LazyFactory(f"{_READERS}.produced:read_multitrack_solos"),
        "multitracks": LazyFactory(f"{_READERS}.produced:read_multitracks"),
        "musdb18": LazyFactory(f"{_READERS}.musdb18:read_musdb18"),
        "produced_voices": LazyFactory(f"{_READERS}.produced:read_voices"),
        "scores": LazyFactory(f"{_READERS}.scores:read_scores"),
        "slakh": LazyFactory(f"{_READERS}.slakh:read_slakh"),
        "soloists": LazyFactory("majl_plugins.data.synthesis.bands:read_soloists"),
        "song_notes": LazyFactory(f"{_READERS}.produced:read_song_notes"),
        "songs": LazyFactory(f"{_READERS}.produced:read_songs"),
        "ssvd": LazyFactory(f"{_READERS}.solos:read_ssvd"),
        "studio": LazyFactory(f"{_READERS}.produced:read_studio"),
        "voices": LazyFactory(f"{_READERS}.produced:read_voices"),
    }
