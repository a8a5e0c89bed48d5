"""Scores a served model against catheters, beside baselines on the same windows."""
