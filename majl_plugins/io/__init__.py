"""Reading and writing audio, pitch tables, notes and MIDI."""
