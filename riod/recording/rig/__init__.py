"""What raw samples show of the rig, without the estimator and however wrong the config is."""
