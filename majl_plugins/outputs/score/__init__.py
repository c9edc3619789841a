"""Sheet music: written rhythm, and its MusicXML."""
