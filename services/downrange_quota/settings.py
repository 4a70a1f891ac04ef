"""The `quota:` section of the settings."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from downrange.messages import Duration
from downrange.store_messages import Percent
from downrange_runtime.validation import Strict

_S = 10**6


class QuotaSettings(Strict):
    size_workers: Annotated[int, Field(ge=1, le=256)] = 2
    """Into how many ranges the buckets are split."""
    own_workers: tuple[Annotated[int, Field(ge=0)], ...] | None = None
    """Which of them this replica runs, counted from 0. By default all."""
    poll_interval: Annotated[Duration, Field(ge=_S // 100)] = 5 * _S
    """How long work is delayed at most if the event that starts it is lost."""
    reservation_timeout: Annotated[Duration, Field(ge=_S)] = 30 * _S
    warn_percent: Percent = 90
    """The warning level of a quota that is set without one."""
    validate_every: Annotated[Duration, Field(ge=_S)] | None = 86_400 * _S
    repair: bool = False
    """Whether the scheduled validation repairs what it finds."""

    @model_validator(mode="after")
    def _workers_exist(self) -> Self:
        if any(each >= self.size_workers for each in self.own_workers or ()):
            raise ValueError("own_workers must be less than size_workers")
        return self
