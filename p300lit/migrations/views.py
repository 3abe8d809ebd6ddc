"""The MLflow view that the first release wrote. It kept no digests, so this text alone shows that it is unchanged."""

import json

_COLUMNS = ["attributes.`Duration`", "metrics.`score`", "metrics.`test_auc`", "tags.`state`", "tags.`subject`"]
FORMER_VIEW = json.dumps({"selectedColumns": _COLUMNS})
