"""Judging why two evoked responses differ, with the uncertainty taken from participants."""
