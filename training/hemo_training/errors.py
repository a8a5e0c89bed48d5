from hemo_signals import HemoError


class TrainingError(HemoError):
    """The data or the settings allow no training or scoring."""

    reason = "INVALID_TRAINING_INPUT"
