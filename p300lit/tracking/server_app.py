"""MLflow's server with one more page, as the plugin `p300lit` of its `--app-name`.

The UI keeps its mode and its assistant's panel in the browser, where only a page of the same origin can set them.
That page stands at the bare address, and leads on to MLflow's own at the same address with a query.
"""

from collections.abc import Awaitable, Callable
from typing import Any

APP_NAME = "p300lit"
_FIRST_PAGE = """<!doctype html>
<title>MLflow</title>
<script>
  try {
    localStorage.setItem("mlflow.workflowType_v1", JSON.stringify("machine_learning"));
    localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
  } finally {
    location.replace("/?ready" + location.hash);
  }
</script>
"""


def create_app() -> Callable[..., Awaitable[None]]:
    from mlflow.server.fastapi_app import app as mlflow_app
    from starlette.responses import HTMLResponse

    async def app(scope: dict[str, Any], receive: Any, send: Any) -> None:
        is_first_page = scope["type"] == "http" and scope["path"] == "/" and not scope["query_string"]
        await (HTMLResponse(_FIRST_PAGE) if is_first_page else mlflow_app)(scope, receive, send)

    return app
