"""What changed between the stored cases of a part and those of a new run."""

from dataclasses import dataclass

from suites.figures import plain
from suites.parts import Cases, Part


@dataclass(frozen=True)
class Comparison:
    shared: int  # cases that both runs hold
    identical: int
    outcomes: list[str]  # a line for each case whose outcome changed
    losses: list[str]  # and for each figure that got worse beyond its noise

    @property
    def holds(self) -> bool:
        return bool(self.shared) and not self.outcomes and not self.losses

    def __str__(self) -> str:
        if not self.shared:
            return "NOT COMPARED: none of its cases is stored. Run the same seeds with --commit and --output first."
        counts = f"{self.shared} cases compared, of which {self.identical} are the same to five digits."
        changes = [f"CHANGED {line}" for line in self.outcomes] + [f"WORSE {line}" for line in self.losses]
        return "\n".join([counts, *(changes or ["No outcome changed, and no figure got worse."])])


def compare(part: Part, stored: Cases, now: Cases) -> Comparison:
    """Both tables are made again from the cases that the two share, so a quick run is held against its own cases."""
    shared = [name for name in now if name in stored]
    outcomes = [
        f"{name}: {stored[name].get('outcome')} before, {now[name].get('outcome')} now"
        for name in shared
        if stored[name].get("outcome") != now[name].get("outcome")
    ]
    losses = []
    if shared:
        before, after = (plain(part.summarise({name: run[name] for name in shared})) for run in (stored, now))
        for name, row in before.items():
            for column in part.columns:
                old = row.get(column.key)
                new = after.get(name, {}).get(column.key)
                if column.is_worse(old, new):
                    losses.append(f"{name}, {column.heading}: {old} before, {new} now")
    return Comparison(len(shared), sum(stored[name] == now[name] for name in shared), outcomes, losses)
