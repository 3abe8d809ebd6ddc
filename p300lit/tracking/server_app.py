"""MLflow's server with one more page, as the plugin `p300lit` of its `--app-name`.

The UI keeps its mode and its assistant's panel in the browser, where only a page of the same origin can set them.
"""

from collections.abc import Awaitable, Callable
from typing import Any

APP_NAME, FIRST_PAGE = "p300lit", "/p300lit"
_PAGE = """<!doctype html>
<title>MLflow</title>
<script>
  try {
    localStorage.setItem("mlflow.workflowType_v1", JSON.stringify("machine_learning"));
    localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
  } finally {
    location.replace("/" + location.hash);
  }
</script>
"""


def create_app() -> Callable[..., Awaitable[None]]:
    from mlflow.server.fastapi_app import app as mlflow_app
    from starlette.responses import HTMLResponse

    async def app(scope: dict[str, Any], receive: Any, send: Any) -> None:
        is_first_page = scope["type"] == "http" and scope["path"] == FIRST_PAGE
        await (HTMLResponse(_PAGE) if is_first_page else mlflow_app)(scope, receive, send)

    return app
