"""What can go wrong in a registry."""

from hemo_signals import HemoError


class RegistryError(HemoError):
    """The registry refused a change, or cannot be used."""

    reason = "REGISTRY_REFUSED"


class ModelNotFoundError(RegistryError):
    """No such model, version or alias."""

    reason = "MODEL_NOT_FOUND"


class DamagedError(RegistryError):
    """A file of the registry is missing, unreadable or not what was published."""

    reason = "MODEL_DAMAGED"
