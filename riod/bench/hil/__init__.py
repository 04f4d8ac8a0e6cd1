"""The bench test behind `riod hil`: the real daemon, judged from outside against a known truth."""
