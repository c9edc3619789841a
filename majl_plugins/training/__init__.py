"""One SpeechBrain Brain, and the stages that it runs."""
