"""Write 0.2-app.tar.xz: a data folder as the local page of release 0.2 left it.

Run it from the root of a checkout of that release (commit 916e24e), with that on PYTHONPATH.
The ring's files are left out, since the test builds them again, and so is the plotting library.
"""

import re
import tarfile
import tempfile
import threading
from datetime import datetime, timedelta
from pathlib import Path

from screening.app.server import LocalServer
from tests.app.conftest import START, Visitor, ring_csv

RINGS = {
    "me/2025-03-14-2300/ring.csv": ring_csv(),
    "me/2025-03-14-2300-2/ring.csv": ring_csv(minutes=35),
    "me/2025-03-15-2300/ring.csv": ring_csv(START + timedelta(days=1)),
    "Aiko/2025-03-04-2200/ring.csv": ring_csv(datetime(2025, 3, 4, 22), stamp="%d/%m/%Y %H:%M:%S"),
}


def fill(visitor):
    for path, ring in RINGS.items():
        draft = visitor.draft(**{"ring.csv": ring})
        if path.startswith("Aiko"):
            visitor.ask("POST", f"{draft}/answer", date_order="dmy")
        visitor.ask("POST", f"{draft}/score", person=path.split("/")[0])
        assert visitor.finish()["error"] is None
    review = "/nights/me/2025-03-14-2300/review"
    visitor.ask("POST", review, id=2, verdict="accepted", onset_s=125, duration_s=21)
    visitor.ask("POST", review, id=5, verdict="rejected", onset_s=0, duration_s=0)
    visitor.ask("POST", review, onset_s=2000, duration_s=15)


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if member.name.endswith("ring.csv") else member


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        server = LocalServer(Path(folder))
        threading.Thread(target=server.run, daemon=True).start()
        fill(Visitor(server.address))
        for page in Path(folder).rglob("*.html"):
            page.write_bytes(re.sub(rb"(?s)<script>.*?</script>", b"", page.read_bytes(), count=1))
        with tarfile.open(Path(__file__).with_name("0.2-app.tar.xz"), "w:xz") as archive:
            archive.add(folder, ".", filter=anonymous)
