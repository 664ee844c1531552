"""The routes about the service itself: its settings, its health and its metrics."""

from importlib.util import find_spec
from typing import get_args

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST

from evenvoice import __version__
from evenvoice.config import Config, PresetName
from evenvoice.engine.model.lookup import model_for
from evenvoice.presets import PRESETS
from evenvoice.server import schemas
from evenvoice.server.errors import UnavailableError
from evenvoice.server.monitoring import metrics
from evenvoice.server.settings import LIMITS, Settings
from evenvoice.server.worker.shared import TICKET, Worker

router = APIRouter()


@router.get("/v1/info", responses={401: {"model": schemas.Error}})
def info(request: Request, response: Response) -> schemas.Info:
    """The defaults, the models, the recognizer and the limits in force."""
    worker: Worker = request.app.state.worker
    response.headers[TICKET] = worker.ticket
    presets = {}
    for name in get_args(PresetName):
        preset = PRESETS[name]
        model = model_for(worker.with_model(Config(preset=name)))
        presets[name] = schemas.PresetInfo(
            sample_rate=preset.rate,
            bands=preset.bands,
            low_hz=preset.low,
            high_hz=preset.high,
            model=model.fingerprint,
            credit=model.credit,
        )
    kind = _recognizer_kind(worker.settings)
    return schemas.Info(
        version=__version__,
        defaults=schemas.public_fields(worker.config_for(schemas.AudioQuery(), "features")),
        presets=presets,
        recognizer=kind,
        recognizer_name=kind and worker.settings.recognizer_name,
        recognizer_target=worker.settings.recognizer_target,
        limits={name: getattr(worker.settings, name) for name in LIMITS},
    )


def _recognizer_kind(settings: Settings) -> schemas.RecognizerKind | None:
    if settings.takes_audio:
        return "upstream" if settings.upstream else "transformers"
    return "pocketsphinx" if find_spec("pocketsphinx") else None


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def healthz() -> schemas.Health:
    """Answers while the process is alive."""
    return schemas.Health(status="ok")


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses={503: {"model": schemas.Health}})
async def readyz(request: Request, response: Response) -> schemas.Health:
    """503 until the kernels are compiled, and again from SIGTERM on."""
    try:
        request.app.state.worker.check_ready()
    except UnavailableError as error:
        response.status_code = 503
        return schemas.Health(status=str(error))
    return schemas.Health(status="ready")


@router.get(
    "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}, 401: {"model": schemas.Error}}
)
def prometheus_metrics() -> Response:
    """Prometheus metrics, summed over the workers."""
    return Response(metrics.render(), media_type=CONTENT_TYPE_LATEST)
