"""The routes: each checks its parameters, and asks the `SiteView`."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from flickerd._base.period import period
from flickerd.errors import FlickerdError, InputError
from flickerd.gateways.web.downloads import Download, Downloads
from flickerd.gateways.web.guard import refusal
from flickerd.gateways.web.site import SiteView
from flickerd.records import STORED_TOPICS, Phase, topics_in
from flickerd.service.publish.query import MAX_REPLY_RECORDS
from flickerd.store.database import MAX_SEQ, period_us

LONGEST_PERIOD = timedelta(days=400)
MAX_STEPS = 4000
_USUAL_PERIOD = timedelta(days=7)


class _Nothing(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _OfPoint(_Nothing):
    point: str


class _OfPeriod(_OfPoint):
    since: str | None = None
    until: str | None = None


class _History(_OfPeriod):
    topic: Literal["flicker", "plt", "event", "spectrum"] = "flicker"
    after_seq: int = Field(default=0, ge=0, le=MAX_SEQ)
    limit: int = Field(default=MAX_REPLY_RECORDS, ge=1)


class _Trend(_OfPeriod):
    topic: Literal["flicker", "plt"] = "flicker"
    steps: int = Field(default=1000, ge=1, le=MAX_STEPS)
    phase: Phase | None = None


class _OfTopics(_OfPeriod):
    topics: str = "flicker"


_Asked = TypeVar("_Asked", bound=_Nothing)


def application(site: SiteView) -> Starlette:
    downloads = Downloads(site.path)

    def bounded(asked: _OfPeriod) -> tuple[datetime, datetime]:
        since, until = period(asked.since, asked.until, site.zone)
        if not all(1970 <= time.year < 2200 for time in (since, until) if time):
            raise InputError("`since` and `until` must lie in the years 1970 to 2199.")
        now = site.now(asked.point)
        until = until or max(now, since or now) + timedelta(seconds=1)
        since = since or until - _USUAL_PERIOD
        if until - since > LONGEST_PERIOD:
            raise InputError(f"A period may have {LONGEST_PERIOD.days} days. Choose a shorter one.")
        return since, until

    def history(asked: _History) -> bytes:
        us = period_us(*period(asked.since, asked.until, site.zone))
        return site.history((asked.topic, asked.point), asked.after_seq, asked.limit, us)

    def trend(asked: _Trend) -> object:
        stream = asked.topic, site.point(asked.point).name
        return site.trend(stream, period_us(*bounded(asked)), asked.steps, asked.phase)

    def events(asked: _OfPeriod) -> object:
        return site.events(site.point(asked.point), period_us(*bounded(asked)))

    def download(what: Download, asked: _OfTopics) -> Response:
        point, times = site.point(asked.point).name, bounded(asked)
        first, last = (f"{time.astimezone(site.zone):%Y-%m-%d}" for time in times)
        name = re.sub(r"[^\w-]+", "_", f"{site.config.site}-{point}-{first}-{last}")
        topics = ",".join(topics_in(asked.topics, STORED_TOPICS))
        return downloads.response(what, point, times, name, topics)

    routes = [
        _route("site", _Nothing, lambda _: site.glance()),
        _route("latest", _Nothing, lambda _: site.latest()),
        _route("point", _OfPoint, lambda asked: site.present(site.point(asked.point))),
        _route("spectrum", _OfPoint, lambda asked: site.spectrum(site.point(asked.point))),
        _route("standing", _OfPoint, lambda a: site.standing(site.point(a.point)), slow=True),
        _route("history", _History, history, slow=True),
        _route("trend", _Trend, trend, slow=True),
        _route("events", _OfPeriod, events, slow=True),
        _route("report", _OfTopics, partial(download, "report")),
        _route("csv", _OfTopics, partial(download, "csv")),
    ]
    page = Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    handlers = dict.fromkeys((FlickerdError, HTTPException), _explain)
    return Starlette(routes=[*routes, page], exception_handlers=handlers)


def _route(
    name: str, model: type[_Asked], answer: Callable[[_Asked], object], *, slow: bool = False
) -> Route:
    """Starlette runs a `slow` one in a thread, so that the live values never wait for it."""

    def respond(request: Request) -> Response:
        try:
            asked = model.model_validate(dict(request.query_params))
        except ValidationError as error:
            first, known = error.errors()[0], ", ".join(model.model_fields) or "none"
            raise InputError(
                f"Bad {first['loc'][0]}: {first['msg']}. The parameters are: {known}."
            ) from None
        found = answer(asked)
        if isinstance(found, bytes):
            return Response(found, media_type="application/json")
        return found if isinstance(found, Response) else JSONResponse(found)

    async def at_once(request: Request) -> Response:
        return respond(request)

    return Route(f"/api/{name}", respond if slow else at_once)


async def _explain(_request: Request, error: Any) -> Response:
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail)
    return refusal(400 if isinstance(error, InputError) else 503, str(error))
