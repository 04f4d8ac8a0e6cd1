"""The real daemon on emulated devices: the demo and the bench test."""
