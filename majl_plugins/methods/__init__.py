"""The papers' ideas as small modules and functions on tensors."""
