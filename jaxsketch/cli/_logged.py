"""What `jaxsketch run` tells of a log before it replays it."""

from jaxsketch.cli._problem import Problem
from jaxsketch.envs.logged import Replay


def examined(problem: Problem) -> Problem:
    """A log's problem gains what the logger earned, and any reason to draw no conclusion."""
    log = problem.env
    if not isinstance(log, Replay):
        return problem
    from jaxsketch.offline import _findings
    from jaxsketch.offline._columns import Columns

    columns = Columns.of(log)._replace(column_names=dict(enumerate(problem.feature_names)))
    findings = _findings.of_replay(log, columns, in_order=not log.shuffle)
    _findings.warn(findings, stacklevel=2)
    faults = [found.message for found in findings if found.level == "fault"]
    attrs = {
        "logger_reward": columns.rewards.mean(),
        "logger_variance": columns.rewards.var(),
        "log_rows": log.horizon,
        "log_fault": faults[0] if faults else "",
        "log_is_short": int(_findings.is_short(log, columns)),
    }
    return problem._replace(attrs=problem.attrs | attrs)
