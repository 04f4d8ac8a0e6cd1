"""What runs on the ground: the monitor, the report of a replay, and the comparison with a truth."""
