"""Tests an answer on the model as it was written, without CasADi."""
