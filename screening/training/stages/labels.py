"""The `labels` stage: label each night for the test, and for each model that its sensors allow."""

from collections import Counter
from pathlib import Path

from screening.io.cohorts.find import find_nights
from screening.training.data.corpus import dump_labels, label_for_all
from screening.training.data.store import write_stored
from screening.training.stages.params import DATA, KINDS, Params
from screening.training.stages.settings import label_rules, recipe_of, workers_of


def run(params: Params) -> None:
    entries, test_rule = find_nights(Path(params["nights"])), label_rules(params)[1]
    found = label_for_all(entries, recipe_of(params), test_rule, workers_of(params))
    stored = {name: dump_labels(own) for name, own in found.items()}
    write_stored(DATA / "labels.json", {"nights": stored})
    print(f"Of {len(entries)} nights, these have labels:")
    for purpose in (*KINDS, "test"):
        sources = Counter(own[purpose]["source"] for own in stored.values() if purpose in own)
        counts = ", ".join(f"{count} from {source}" for source, count in sources.items())
        print(f"  {purpose:<10}{counts or 'none'}")
