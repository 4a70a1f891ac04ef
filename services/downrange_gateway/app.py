"""The HTTP application: every module's routes, behind the token."""

import inspect
import pkgutil
from importlib import import_module
from importlib.metadata import version
from types import ModuleType

from fastapi import Depends, FastAPI
from fastapi.responses import JSONResponse

import downrange_gateway
from downrange_gateway import commands
from downrange_gateway.auth import API, LIVENESS, Guard, require_right
from downrange_gateway.bodies import LimitJson
from downrange_gateway.confined import Callers
from downrange_gateway.operations import problems_for
from downrange_gateway.people.office import Office
from downrange_gateway.problems import answer_with_problems
from downrange_gateway.repeats import refuse_repeats
from downrange_gateway.rights import Who, needs
from downrange_gateway.spans import with_runs
from downrange_runtime.errors import UnavailableError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_telemetry import layout


def _parts() -> list[ModuleType]:
    """The gateway's modules. Each may have `async def routes(...)` and `def mount(app)`."""
    listed = pkgutil.iter_modules(downrange_gateway.__path__, "downrange_gateway.")
    return [import_module(each.name) for each in listed]


async def build_app(service: Service, requester: Requester) -> FastAPI:
    # The interactive pages would load their scripts from the internet.
    app = FastAPI(
        title="Downrange",
        version=version("downrange"),
        openapi_url=f"{API}/openapi.json",
        docs_url=None,
        redoc_url=None,
        dependencies=[Depends(require_right), Depends(refuse_repeats)],
    )
    office = Office(service)
    await office.open()
    # The last to be added is the first to see a request.
    app.add_middleware(LimitJson)
    app.add_middleware(Guard, keyring=office.keyring, audit=office.audit)
    answer_with_problems(app)
    samples = service.database(layout.DATABASE)
    app.include_router(commands.routes(await Callers.open(service, requester)), prefix=API)
    app.include_router(with_runs(office.routes(), samples), prefix=API)
    for part in _parts():
        if inspect.iscoroutinefunction(routes := getattr(part, "routes", None)):
            topic = part.__name__.rpartition(".")[2]
            router = with_runs(await routes(service, requester), samples)
            app.include_router(router, prefix=API, tags=[topic])
        if mount := getattr(part, "mount", None):
            mount(app)

    @app.get(LIVENESS)
    async def liveness() -> dict[str, bool]:
        return {"ok": True}

    @app.get(f"{API}/health")
    @needs("read", filters=True)
    async def health(who: Who) -> JSONResponse:
        report = await service.health()
        report["problems"] = problems_for(who, report["problems"])
        if not report["ok"]:
            raise UnavailableError("; ".join(report["problems"]))
        return JSONResponse(report)

    return app
