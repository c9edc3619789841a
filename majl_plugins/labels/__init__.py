"""Pitch tables, note tables, Praat and MIDI."""
