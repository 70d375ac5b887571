"""Write 0.2-nights.json: what release 0.2 made of a built night with its shipped models.

Run it with a checkout of that release (commit 916e24e) on PYTHONPATH.
"""

import json
from pathlib import Path

import built

import screening

if __name__ == "__main__":
    pinned = {}
    for name, arguments in built.alone().items():
        result = screening.score_night(**arguments)
        pinned[name] = {
            "events": result.events.drop(columns="evidence").to_numpy().tolist(),
            "windows": result.windows.astype(float).to_numpy().tolist(),
            "summary": result.summary,
        }
    Path(__file__).with_name("0.2-nights.json").write_text(json.dumps(pinned) + "\n")
