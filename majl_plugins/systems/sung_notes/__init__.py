"""Learned notes for a cascade: onsets and offsets as in JEPOO, read from the separated voice."""

from majl_plugins.plugins.hooks import offering

majl_objectives = offering(__name__, sung_notes="objective:SungNotesLoss")
