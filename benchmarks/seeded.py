"""Whether a change has moved any seeded result, down to the last bit.

    python -m benchmarks.seeded before.json     at the earlier commit
    python -m benchmarks.seeded before.json     again, after the change

The first call records a digest of every file that some whole runs write, and a later one compares.
The runs cover each family, both learners, limits and rare events. Digests hold on one machine only,
since a network's training depends on the processor's vector instructions.
"""

import argparse
import hashlib
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from adprun.runs.launch import launch

UNLISTED = "eval.max_states=0"
LEARNED = f"algo=auto algo.max_states=0 algo.effort=0.02 {UNLISTED}"
RUNS = {
    "small fleet": "env=plant.Plant env.machines=3 env.crews=1 algo=auto",
    "small fleet, priced": "env=plant.Plant env.machines=3 env.crews=1 algo=lagrangian",
    "large fleet": "env=tests.released.Pumps algo=auto algo.effort=0.05",
    "large fleet, a rule": "env=tests.released.Pumps algo=fixed",
    "staged fleet": "env=tests.released.Bins algo=auto algo.effort=0.05",
    "staged fleet, tuned": "env=tests.released.Bins algo=tune algo.effort=0.05",
    "fleet, average": "env=plant.Plant env.machines=30 env.criterion=average algo.effort=0.05",
    "world": "env=tests.released.Tank algo=auto algo.effort=0.05 eval.bound_effort=0.05",
    "world, a rule": "env=tests.released.Tank algo=fixed eval.bound_effort=0.05",
    "world, no horizon": "env=storage env.criterion=discounted env.discount=0.8 env.season=0 "
    "algo=value_network algo.effort=0.05 eval.bound_effort=0.05",
    "world, alike": "env=max_call env.assets=3 algo.effort=0.05 eval.bound_effort=0.05",
    "asset": "env=inventory algo=exact",
    "asset, learned": "env=forward_contracts algo=spar algo.iterations=2000 eval.paths=2000",
    "learners": f"env=tests.released.Depot {LEARNED}",
    "learners, average": f"env=tests.released.Depot env.criterion=average {LEARNED}",
    "learners, finite": f"env=tests.released.Seasons {LEARNED}",
    "value network": "env=tests.released.Depot algo=value_network algo.effort=0.02",
    "rollouts": "env=tests.released.Depot algo=rollout_pi algo.effort=0.02",
    "parts": f"env=tests.released.Lamps env.criterion=finite env.horizon=12 {LEARNED}",
    "easier models": "env=queue_network algo=fixed eval.max_states=3000 eval.paths=40",
    "limit": "env=tests.released.Served algo=exact",
    "limit, sampled": f"env=tests.released.Served {LEARNED}",
    "mixture": "env=tests.released.Errand algo=exact",
    "rates": "env=tests.released.Desk env.criterion=average algo=exact eval=monte_carlo",
    "rare events": "env=parking algo=exact eval=monte_carlo",
    "linear values": "env=bdp algo=mg_lstd eval=monte_carlo eval.checkpoints=2",
    "softmax": "env=flow_control algo=pg_every_step eval.checkpoints=0",
}
TIMES = "seconds", "versions"


def digests(settings: str) -> dict[str, Any]:
    """Run the command, and return its result with a digest of each other thing that it stores."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "run")
        launch([*settings.split(), "report=false", f"hydra.run.dir={folder}"])
        result = json.loads((folder / "result.json").read_text())
        found = {key: value for key, value in result.items() if key not in TIMES}
        with np.load(folder / "policy.npz") as arrays:
            found |= {f"policy.npz: {key}": _digest(arrays[key].tobytes()) for key in arrays}
        if (folder / "policy.csv").exists():
            found["policy.csv"] = _digest((folder / "policy.csv").read_bytes())
        for block in json.loads((folder / "report.json").read_text())["blocks"]:
            text = json.dumps(block)
            # The result's figures were compared above, and that block also holds times.
            if block["caption"] != "Result" and "second" not in text:
                found[f"report: {block['caption']}"] = _digest(text.encode())
    return found


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.seeded")
    parser.add_argument("record", type=Path)
    parser.add_argument("names", nargs="*", help="only the runs whose names hold one of these")
    options = parser.parse_args()
    sys.path.append(str(Path(__file__).resolve().parent.parent / "examples"))
    recorded = json.loads(options.record.read_text()) if options.record.exists() else {}
    moved = []
    for name, settings in RUNS.items():
        if options.names and not any(part in name for part in options.names):
            continue
        found = digests(settings)
        before = recorded.setdefault(name, found)
        options.record.write_text(json.dumps(recorded, indent=1))
        keys = [key for key in before | found if before.get(key) != found.get(key)]
        print(f"== {name}: {', '.join(keys) or 'the same'}", flush=True)
        moved += keys
    sys.exit(bool(moved))


if __name__ == "__main__":
    main()
