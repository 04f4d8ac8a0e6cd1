"""Other programs' logs to samples: which topics, which fields, whose clock."""
