"""Run a Monte Carlo study in parallel, with a progress bar and checkpoints."""

import argparse
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Runner:
    """The size of a run, its workers, and the folders that it writes to."""

    samples: int | None = None
    jobs: int = -1
    checkpoints: Path = HERE / "checkpoints"
    results: Path = HERE / "results"

    @classmethod
    def from_command_line(cls, description, argv=None):
        parser = argparse.ArgumentParser(
            description=description, formatter_class=argparse.RawTextHelpFormatter
        )
        add = parser.add_argument
        add("--samples", type=int, help="samples in each part (default: full size)")
        add("--jobs", type=int, default=cls.jobs, help="workers (default: all cores)")
        add(
            "--checkpoints",
            type=Path,
            default=cls.checkpoints,
            help="folder of finished samples; delete a file to redo its part",
        )
        add("--results", type=Path, default=cls.results, help="folder of the tables")
        options = parser.parse_args(argv)
        if options.samples is not None and options.samples < 2:
            parser.error("--samples must be at least 2")
        return cls(**vars(options))

    def collect(self, part, task, full_size):
        """Return the rows of ``task(sample)`` for each sample, as one frame.

        A task seeds itself from the sample's number and returns a list of dicts.
        Samples that the part's checkpoint holds are not run again.
        """
        size = self.samples or full_size
        path = self.checkpoints / f"{part}.jsonl"
        done = _read(path)
        left = [sample for sample in range(size) if sample not in done]
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        with (
            path.open("a") as file,
            tqdm(desc=part, total=size, initial=size - len(left)) as bar,
        ):
            found = Parallel(self.jobs, return_as="generator")(map(delayed(task), left))
            for sample, rows in zip(left, found, strict=True):
                done[sample] = rows
                # The break comes first, to close a line that was left half written.
                file.write("\n" + json.dumps([sample, rows]))
                file.flush()
                bar.update()
        return pd.DataFrame(
            {"sample": sample, **row} for sample in range(size) for row in done[sample]
        )

    def save(self, name, table, show=True):
        """Write a table with its index, rounded, and print it."""
        self.results.mkdir(parents=True, exist_ok=True)
        table = table.round(4)
        table.to_csv(self.results / f"{name}.csv")
        if show:
            print(f"\n{name}\n{table.to_string()}")


def _read(path):
    """Return the rows of each finished sample."""
    done = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        with suppress(json.JSONDecodeError):
            sample, rows = json.loads(line)
            done[sample] = rows
    return done
