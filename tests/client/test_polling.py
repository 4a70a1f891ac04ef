import pytest

from downrange import RefusedError, UnavailableError
from downrange.polling import pages, wait_until


def answering(*outcomes):
    remaining = iter(outcomes)

    async def fetch():
        if isinstance(outcome := next(remaining), Exception):
            raise outcome
        return outcome

    return fetch


async def test_each_page_is_asked_for_with_the_cursor_of_the_one_before():
    async def fetch(cursor):
        return {None: ("a", 0), 0: ("b", 7), 7: ("c", None)}[cursor]

    assert [name async for name, _ in pages(fetch, lambda page: page[1])] == ["a", "b", "c"]


async def test_a_wait_outlasts_an_outage_and_reports_each_state():
    seen, fetch = [], answering(1, UnavailableError("away"), 2)
    assert await wait_until(lambda n: n == 2, 0, fetch, outage_s=60, on_progress=seen.append) == 2
    assert seen == [1, 2]


@pytest.mark.parametrize(
    ("error", "outage_s"), [(UnavailableError("away"), 0.1), (RefusedError("no"), 60)]
)
async def test_a_wait_ends_at_a_long_outage_or_a_refusal(error, outage_s):
    with pytest.raises(type(error)):
        await wait_until(bool, 0, answering(error, error, 1), outage_s=outage_s)
