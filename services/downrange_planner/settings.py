"""The `planner:` section of the settings."""

from typing import Annotated

from pydantic import Field

from downrange.messages import Duration
from downrange_runtime.validation import Strict


class PlannerSettings(Strict):
    workers: Annotated[int, Field(ge=1, le=8)] = 2
    """How many submitted plans are simulated at once."""
    # RabbitMQ takes a command back from a service that holds it for 30 minutes.
    timeout: Annotated[Duration, Field(ge=10**6, le=900 * 10**6)] = 600 * 10**6
    """How long one simulation may take."""
