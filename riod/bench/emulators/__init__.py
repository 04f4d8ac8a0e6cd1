"""Stand-ins for the radar and the autopilot, on pseudo-terminals."""
