"""Read or decode a sound file on one core and do nothing with it: python floor.py FILE."""

import sys
from contextlib import suppress

if sys.argv[1].endswith(".wav"):
    import soundfile

    for _ in soundfile.blocks(sys.argv[1], 1 << 18, dtype="int16"):
        pass
else:
    import av

    # The frames stay inside FFmpeg, which is the fastest way to decode from Python.
    graph = av.filter.Graph()
    source = graph.add("amovie", filename=sys.argv[1])
    graph.link_nodes(source, graph.add("asetnsamples", "131072"), graph.add("abuffersink"))
    with suppress(av.EOFError):
        while True:
            graph.pull()
