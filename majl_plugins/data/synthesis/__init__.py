"""Music that the package makes itself: sung tones, simple backings and rendered bands."""
